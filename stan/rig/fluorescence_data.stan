// The samples go trial by trial, in order of time. See fluorescence_trials.stan and ar1.stan.
int<lower=0, upper=1> trials_differ;
int<lower=1> n_trials;
array[n_samples] int<lower=1, upper=n_trials> trial;
vector[n_samples] first_fit;  // of latent; what a gain multiplies
real rest;                    // the level that a gain leaves as it is
int<lower=0, upper=1> noise_remembers;
int<lower=1> n_lags;
vector<lower=1>[n_lags] lags;  // in frames
array[n_samples] int<lower=1, upper=n_lags> lag_of;
int<lower=0, upper=1> noise_grows;
vector<lower=0, upper=1>[n_samples] level;
vector[4] prior_gain_sd;
vector[4] prior_offset_sd;
vector[4] prior_slope_sd;
vector[4] prior_noise_correlation;
vector[4] prior_noise_growth;
