// The latent signal under an ROI's trials (Rogerson et al. 2019, doi:10.1371/journal.pcbi.1007205):
//
//   fluorescence = latent + (gain[trial] - 1) (first_fit - rest) + offset[trial] + slope[trial] time + noise
//   latent ~ GP(baseline, signal_sd^2 exp(-d^2 / (2 lengthscale_s^2)))
//
// The noise has memory and grows with the signal. With the three switches off, this is the paper's
// model: identical trials in white noise.
//
// The Gaussian process is a Fourier series. It is summed on an even grid, and a spline carries it
// from there to the times of the samples.
functions {
  #include functions/priors.stan
  #include functions/gp_basis.stan
  #include functions/whitening.stan
  #include functions/ar1.stan
  #include functions/fluorescence_trials.stan
  #include functions/fluorescence_series.stan
}
data {
  int<lower=1> n_samples;
  vector[n_samples] fluorescence;
  int<lower=1> n_times;  // distinct ones, in order
  array[n_samples] int<lower=1, upper=n_times> time_of;
  vector[n_times] centred_time_s;  // from the middle of the trial
  real baseline;

  #include rig/fluorescence_data.stan

  // The series has n_fine * n_coarse harmonics, and its grid n_fine * n_steps knots.
  int<lower=1> n_fine;
  int<lower=1> n_coarse;
  int<lower=1> n_steps;
  int<lower=2> n_sinusoids;
  vector<lower=0>[n_sinusoids] frequency;   // radians a second
  vector<lower=0>[n_sinusoids] bandwidth;
  vector<lower=0>[n_sinusoids] sharpening;  // makes up for the spline's blur of each sinusoid
  array[4, n_times] int<lower=1> knot;
  array[4] vector[n_times] knot_share;

  // These speed the sampling and change nothing else: see unwhiten.
  int<lower=n_sinusoids> n_whitened;  // the sinusoids' weights, then the trials' deviations
  int<lower=1> n_leading;
  matrix[n_leading, n_whitened] leading_information;
  vector[n_whitened - n_leading] trailing_information;
  vector[n_whitened] projection;

  vector[4] prior_lengthscale_s;
  vector[4] prior_signal_sd;
  vector[4] prior_noise_sd;
  int<lower=0, upper=1> prior_only;
  int<lower=0, upper=1> generate;  // the generated quantities, which are large
}
transformed data {
  int gains_differ = trials_differ;
  vector[n_samples] response = first_fit - rest;
  int n_free = trials_differ * (n_trials - 1);
  vector[n_samples] sample_time_s = centred_time_s[time_of];
}
parameters {
  real<lower=0> lengthscale_s;
  real<lower=0> signal_sd;
  real<lower=0> noise_sd;
  #include rig/fluorescence_parameters.stan
  vector[n_whitened] whitened;
}
transformed parameters {
  vector[n_whitened] prior_sd = append_row(signal_sd * basis_weight_sd(frequency, bandwidth, lengthscale_s),
                                           deviation_sds(gain_sd, offset_sd, slope_sd, n_free, n_free));
  vector[n_whitened + 1] unwhitened
    = unwhiten(whitened, prior_sd, leading_information, trailing_information, projection, 1);
  vector[n_whitened] standard = head(unwhitened, n_whitened);
  vector[n_sinusoids] weight = head(prior_sd .* standard, n_sinusoids);
  vector[n_trials] trial_gain = rep_vector(1, n_trials);
  vector[n_trials] trial_offset = rep_vector(0, n_trials);
  vector[n_trials] trial_slope = rep_vector(0, n_trials);
  if (trials_differ) {
    vector[3 * n_free] deviation = tail(prior_sd .* standard, 3 * n_free);
    trial_gain = 1 + adding_to_zero(head(deviation, n_free));
    trial_offset = adding_to_zero(segment(deviation, n_free + 1, n_free));
    trial_slope = adding_to_zero(tail(deviation, n_free));
  }
  vector[n_lags] carried = noise_remembers ? carried_shares(sum(noise_correlation), lags) : rep_vector(0, n_lags);
  real growth = noise_grows ? sum(noise_growth) : 1;
}
model {
  lengthscale_s ~ prior(prior_lengthscale_s);
  signal_sd ~ prior(prior_signal_sd);
  noise_sd ~ prior(prior_noise_sd);
  #include rig/fluorescence_priors.stan
  target += std_normal_lpdf(standard) + unwhitened[n_whitened + 1];  // with the log Jacobian

  if (!prior_only) {
    vector[n_fine * n_steps] on_grid = fourier_series(sharpening .* weight, n_fine, n_coarse, n_steps);
    vector[n_samples] expected = baseline + spline_at(on_grid, knot, knot_share)[time_of];
    if (trials_differ) {
      expected += (trial_gain[trial] - 1) .* response + trial_offset[trial] + trial_slope[trial] .* sample_time_s;
    }
    if (noise_remembers || noise_grows) {
      target += ar1_lpdf(fluorescence - expected | growing_sd(noise_sd, growth, level), carried, lag_of);
    } else {
      fluorescence ~ normal(expected, noise_sd);
    }
  }
}
generated quantities {
  vector[generate * n_times] latent;  // the mean response
  vector[generate * n_samples] log_lik;  // given the samples before it
  vector[generate * n_samples] fluorescence_rep;
  if (generate) {
    vector[n_samples] sample_sd = growing_sd(noise_sd, growth, level);
    vector[n_samples] expected;
    vector[n_fine * n_steps] on_grid = fourier_series(sharpening .* weight, n_fine, n_coarse, n_steps);
    latent = baseline + spline_at(on_grid, knot, knot_share);
    expected = latent[time_of];
    if (trials_differ) {
      expected += (trial_gain[trial] - 1) .* response + trial_offset[trial] + trial_slope[trial] .* sample_time_s;
      latent = mean_response_rng(latent, sum(gain_sd), offset_sd[1], slope_sd[1], n_trials,
                                 n_trials, centred_time_s, rest);
    }
    log_lik = ar1_log_densities(fluorescence - expected, sample_sd, carried, lag_of);
    fluorescence_rep = expected + ar1_rng(sample_sd, carried, lag_of);
  }
}
