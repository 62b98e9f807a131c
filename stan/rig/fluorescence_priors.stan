if (gains_differ) gain_sd[1] ~ prior(prior_gain_sd);
if (trials_differ) {
  offset_sd[1] ~ prior(prior_offset_sd);
  slope_sd[1] ~ prior(prior_slope_sd);
}
if (noise_remembers) noise_correlation[1] ~ prior(prior_noise_correlation);
if (noise_grows) noise_growth[1] ~ prior(prior_noise_growth);
