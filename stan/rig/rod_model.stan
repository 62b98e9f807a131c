sigma ~ prior(prior_sigma);
slow_fraction ~ prior(prior_slow_fraction);
slow_time_s ~ prior(prior_slow_time_s);
amplitude_cv ~ each(prior_amplitude_cv);
if (!prior_only) target += log_lik;
