matrix[P, replicates * K] response_rep;
if (replicates) {
  response_rep = responses_rng(by_timebase(to_points, timebase, fitted), noise_variance, amplitude_cv,
                               photon_noise, repeats, timebase, to_components, samples);
}
