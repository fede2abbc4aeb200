"""The paper's experiment, and the plots that go with it."""
