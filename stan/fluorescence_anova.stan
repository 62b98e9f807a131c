// Which features of the stimulus drive an ROI (Rogerson et al. 2019,
// doi:10.1371/journal.pcbi.1007205):
//
//   fluorescence = latent + (gain[trial] - 1) (first_fit - rest) + offset[trial] + slope[trial] time + noise
//   latent = baseline + sum of effects
//   effect ~ GP(0, effect_sd^2 * the product of its columns' kernels)
//
// The noise has memory and grows with the signal. With the three switches off, this is the paper's
// model: identical trials in white noise.
//
// Each column has a squared exponential kernel, centred and of unit variance over the column's
// range. It is a sum of sinusoids, so an effect is a sum of products of sinusoids.
functions {
  #include functions/priors.stan
  #include functions/whitening.stan
  #include functions/ar1.stan
  #include functions/fluorescence_trials.stan

  /** The prior sd of each product of sinusoids, for effects of sd 1. */
  vector product_sd(vector lengthscale, data matrix squared_frequency, data matrix involves,
                    data array[] int sinusoid_column, data vector sinusoid_squared_frequency,
                    data matrix sinusoid_variance) {
    vector[rows(lengthscale)] decay = -0.5 * square(lengthscale);
    vector[rows(lengthscale)] column_variance
      = sinusoid_variance * exp(decay[sinusoid_column] .* sinusoid_squared_frequency);
    // The floor keeps the arithmetic clear of slow subnormal numbers.
    return exp(0.5 * (squared_frequency * decay - involves * log(column_variance))) + 1e-12;
  }

  /** The signal at each point: its weights, as a table of `across` by `along`, times both. */
  vector signal_at(vector weight, data matrix along, data matrix across, data array[] int across_of,
                   data array[] int weight_of) {
    matrix[cols(across), cols(along)] table
      = to_matrix(append_row(weight, 0)[weight_of], cols(across), cols(along));
    return rows_dot_product(along, (across * table)[across_of]);
  }
}
data {
  int<lower=1> n_samples;
  vector[n_samples] fluorescence;
  int<lower=1> n_points;  // distinct combinations of the columns' values
  array[n_samples] int<lower=1, upper=n_points> point_of;
  vector[n_samples] sample_time_s;  // from the middle of the trial
  vector[n_points] point_time_s;    // the same, or 0 where time is no column
  int<lower=1> n_effects;
  int<lower=1> n_columns;

  #include rig/fluorescence_data.stan
  // Gains add up to zero among the repeats of each stimulus, or they would stand in for the tuning.
  int<lower=0> n_gains;
  matrix[n_trials, n_gains] gain_contrasts;

  int<lower=1> n_sinusoids;
  array[n_sinusoids] int<lower=1, upper=n_columns> sinusoid_column;
  vector[n_sinusoids] sinusoid_squared_frequency;
  matrix[n_columns, n_sinusoids] sinusoid_variance;  // over its own column's range
  int<lower=1> n_products;
  array[n_products] int<lower=1, upper=n_effects> effect;
  matrix[n_products, n_columns] squared_frequency;
  matrix[n_products, n_columns] involves;    // 1 or 0

  // Each product is a sinusoid along the column with the most values, times one across the others.
  int<lower=1> n_along;
  int<lower=1> n_across;
  int<lower=1> n_stimuli;  // distinct combinations of those others
  matrix[n_points, n_along] along;
  matrix[n_stimuli, n_across] across;
  array[n_points] int<lower=1, upper=n_stimuli> stimulus_of;
  array[n_across * n_along] int<lower=1, upper=n_products + 2> weight_of;  // the highest is none

  // These speed the sampling and change nothing else: see unwhiten.
  int<lower=2> n_whitened;  // the weights, then the trials' deviations
  int<lower=1> n_leading;
  matrix[n_leading, n_whitened] leading_information;
  vector[n_whitened - n_leading] trailing_information;
  vector[n_whitened] projection;

  real baseline_mean;
  real<lower=0> baseline_sd;
  matrix[n_effects, 4] prior_effect_sd;
  matrix[n_columns, 4] prior_lengthscale;
  vector[4] prior_noise_sd;
  int<lower=0, upper=1> prior_only;
  int<lower=0, upper=1> generate;  // the generated quantities, which are large
}
transformed data {
  int gains_differ = n_gains > 0;
  vector[n_samples] response = first_fit - rest;
  int n_free = trials_differ * (n_trials - 1);
}
parameters {
  vector<lower=0>[n_effects] effect_sd;
  vector<lower=0>[n_columns] column_lengthscale;  // in sds of the column
  real<lower=0> noise_sd;
  #include rig/fluorescence_parameters.stan
  vector[n_whitened] whitened;
}
transformed parameters {
  // The first weight is the baseline, less its prior mean.
  vector[n_whitened] prior_sd = append_row(
    append_row(baseline_sd,
               effect_sd[effect] .* product_sd(column_lengthscale, squared_frequency, involves,
                                               sinusoid_column, sinusoid_squared_frequency,
                                               sinusoid_variance)),
    deviation_sds(gain_sd, offset_sd, slope_sd, n_gains, n_free));
  vector[n_whitened + 1] unwhitened
    = unwhiten(whitened, prior_sd, leading_information, trailing_information, projection, 1);
  vector[n_whitened] standard = head(unwhitened, n_whitened);
  vector[1 + n_products] weight = head(prior_sd .* standard, 1 + n_products);
  vector[n_trials] trial_gain = rep_vector(1, n_trials);
  vector[n_trials] trial_offset = rep_vector(0, n_trials);
  vector[n_trials] trial_slope = rep_vector(0, n_trials);
  if (trials_differ) {
    vector[n_gains + 2 * n_free] deviation = tail(prior_sd .* standard, n_gains + 2 * n_free);
    if (gains_differ) trial_gain = 1 + gain_contrasts * head(deviation, n_gains);
    trial_offset = adding_to_zero(segment(deviation, n_gains + 1, n_free));
    trial_slope = adding_to_zero(tail(deviation, n_free));
  }
  vector[n_lags] carried = noise_remembers ? carried_shares(sum(noise_correlation), lags) : rep_vector(0, n_lags);
  real growth = noise_grows ? sum(noise_growth) : 1;
}
model {
  effect_sd ~ priors(prior_effect_sd);
  column_lengthscale ~ priors(prior_lengthscale);
  noise_sd ~ prior(prior_noise_sd);
  #include rig/fluorescence_priors.stan
  target += std_normal_lpdf(standard) + unwhitened[n_whitened + 1];  // with the log Jacobian

  if (!prior_only) {
    vector[n_samples] expected = baseline_mean + signal_at(weight, along, across, stimulus_of, weight_of)[point_of];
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
  real baseline = baseline_mean + weight[1];  // of the recorded trials
  vector[generate * n_points] latent;  // the mean response
  vector[generate * n_samples] log_lik;  // given the samples before it
  vector[generate * n_samples] fluorescence_rep;
  if (generate) {
    vector[n_samples] sample_sd = growing_sd(noise_sd, growth, level);
    vector[n_samples] expected;
    latent = baseline_mean + signal_at(weight, along, across, stimulus_of, weight_of);
    expected = latent[point_of];
    if (trials_differ) {
      expected += (trial_gain[trial] - 1) .* response + trial_offset[trial] + trial_slope[trial] .* sample_time_s;
      latent = mean_response_rng(latent, sum(gain_sd), offset_sd[1], slope_sd[1], n_trials,
                                 n_trials * inv(n_trials - n_gains), point_time_s, rest);
    }
    log_lik = ar1_log_densities(fluorescence - expected, sample_sd, carried, lag_of);
    fluorescence_rep = expected + ar1_rng(sample_sd, carried, lag_of);
  }
}
