// What melanopsin_single.stan takes of a cell, for each of C. Each is padded with zeros to the longest.
array[C] int<lower=0> S, N, P, B, H, W;
int<lower=1> M;
array[C] vector[max(S)] duration, awake, blue, green;
array[C, max(S)] int opening;
array[C] vector[max(N)] current, elapsed;
array[C] real polarity, span, rise_s, reach, floor_sd, least_drift, drift_limit, rho_limit;
array[C, max(P)] int piece_owner;
array[C] matrix[max(P), 2] piece_span;
array[C, max(N) + 1] int bin_pieces;
array[C, max(B)] matrix[M, M] rotation;
array[C, max(B) + 1] int block_edge;
array[C] matrix[max(N) + max(H), 4] spectrum;
array[C] matrix[max(H), 2] scatter;
int<lower=0, upper=1> has_gain, has_faults, has_shift, has_initial_mode, prior_only;
array[C] vector[4] prior_gain, prior_baseline, prior_leak, prior_rundown, prior_lag_s;
array[C] vector[4] prior_light_shift_s, prior_sigma, prior_rho, prior_drift_sd, prior_initial;
array[C] vector[4] prior_initial_concentration;
