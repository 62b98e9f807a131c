// From `fall`, each light's response as a share of the dark current.
matrix[N, K] curves = dark_current * fall[light]';
matrix[P - 1, T] variance = component_variance(sigma, slow_fraction, slow_time_s, noise_floor,
                                               roughness, interval_s, samples_per_point, n_trials);
log_lik = ensemble_log_lik(components, deviations, scatter, repeats, timebase, is_component,
                           by_timebase(curve_to_components, timebase, curves), variance,
                           amplitude_cv, photon_noise);
if (replicates) {
  fitted = curves;
  noise_variance = variance;
}
