vector[is_solved * K] log_lik; // of each ensemble
// These are written with every draw, so they are kept only where replicates need them.
matrix[N, replicates * K] fitted;
matrix[P - 1, replicates * T] noise_variance;
