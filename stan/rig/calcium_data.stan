// The stretches of the recording: waits for first spikes, then intervals, then silent tails.
int<lower=0> n_waits;
int<lower=1> n_intervals;
int<lower=1> n_stretches;
vector<lower=0>[n_stretches] length_s;
vector<lower=0, upper=1>[n_stretches] ends_in_spike;
int<lower=1> run_length;  // stretches to each term of log_lik

int<lower=1, upper=5> family;
int<lower=1, upper=5> tail_family;
real<lower=0> known_refractory_s;
real<lower=0> longest_refractory_s;  // above 0 where the period is to be estimated

// Missed and false spikes: see calcium_detection.stan, which has stretches of its own.
int<lower=0, upper=1> imperfect;
vector<lower=0, upper=2>[imperfect * n_stretches] n_false;
array[imperfect * n_stretches] int<lower=1, upper=3> first_spike;
int<lower=0> n_events;
array[3 * n_events] int<lower=1> arriving;
