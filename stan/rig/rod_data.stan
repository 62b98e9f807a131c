// One rod's recording. Each of L lights is a stimulus on a steady background. It is solved at M
// nodes in time, and its response is read at N times.
int<lower=1> L, M, N;
matrix[L, M] photons; // the stimulus's photoisomerisations so far
vector<lower=0>[L] background; // photoisomerisations per second
vector<lower=0>[M] h; // the solver's step at each node, s

// Each of T timebases averages samples into P points, padded with zeros, and rotates those into
// the components of rod_noise.stan.
int<lower=1> T;
int<lower=2> P;
matrix<lower=0>[P, T] samples; // in each point
vector<lower=0>[T] interval_s; // between samples
vector<lower=1>[T] n_trials; // averaged into one sweep
array[T] matrix[P, N] to_points; // from a curve in time, with the recording's polarity
array[T] matrix[P - 1, P] to_components;
matrix<lower=0>[P - 1, T] roughness; // 2 - 2 cos(a component's angle from one point to the next)

// Each of K ensembles is the sweeps that share a light and a timebase.
int<lower=1> K, D;
array[K] int<lower=1, upper=L> light;
array[K] int<lower=1, upper=T> timebase;
vector<lower=1>[K] repeats;
matrix[P, K] response; // their mean
array[K] matrix[D, P - 1] deviations; // a square root of their components' scatter about it
vector<lower=0>[K] photon_noise; // an amplitude's variance, over that of the dimmest light
real<lower=0> noise_floor;

vector[4] prior_sigma, prior_slow_fraction, prior_slow_time_s, prior_amplitude_cv;
// A term that is switched off has size 0.
int<lower=0, upper=1> amplitudes_vary, prior_only, replicates;
