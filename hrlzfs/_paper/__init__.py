"""The methods of the HRLZ paper: the greedy parse, LZ77, and the optimal and LSH trees."""
