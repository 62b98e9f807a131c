// One cell's recording and its rig. The functions of melanopsin_rig.stan and melanopsin_noise.stan
// say what each of these is.
int<lower=1> N, P; // bins, and their pieces
vector[N] current, elapsed; // each bin's mean, and the share of the recording gone by
real polarity, span, rise_s, reach; // the response's sign, size and rise; the light's furthest shift
array[P] int piece_owner;
matrix[P, 2] piece_span;
array[N + 1] int bin_pieces;
int<lower=0> B, M, H; // blocks of bins, their most bins, and bands of the scatter within bins
array[B] matrix[M, M] rotation;
array[B + 1] int block_edge;
matrix[N + H, 4] spectrum;
matrix[H, 2] scatter;
real floor_sd, least_drift, drift_limit, rho_limit;
// A term that is switched off has size 0. W counts the sweeps that start at an unknown M.
int<lower=0, upper=1> has_gain, has_faults, has_shift, has_initial_mode;
int<lower=0> W;
vector[4] prior_gain, prior_baseline, prior_leak, prior_rundown, prior_lag_s, prior_light_shift_s;
vector[4] prior_sigma, prior_rho, prior_drift_sd, prior_initial, prior_initial_concentration;
int<lower=0, upper=1> prior_only, pointwise;
