// From `opsin`, cell c's relaxations, to its share of the log density.
vector[has_gain] baseline = span[c] * baseline_in_spans[c]';
vector[has_faults] leak = span[c] * leak_in_spans[c]';
vector[has_shift] light_shift_s = reach[c] * shift_in_reaches[c]';
vector[has_faults] lag_s = lag_of(raw_lag[c]', rise_s[c]);
vector[has_faults] rho = rho_of(raw_rho[c]', rho_limit[c]);
vector[N[c]] active = through_rig(opsin, lag_s, light_shift_s, reach[c],
                                  head(duration[c], S[c]), opening[c], piece_owner[c, 1 : P[c]],
                                  piece_span[c][1 : P[c]], bin_pieces[c, 1 : N[c] + 1]);
vector[N[c]] curve = sum(baseline) + through_amplifier(active, polarity[c], gain[c]', leak,
                                                          rundown[c]', head(elapsed[c], N[c]));
vector[N[c] + H[c]] noise = component_sd(sigma[c], rho, drift_sd[c]', floor_sd[c],
                                         spectrum[c][1 : N[c] + H[c]]);
target += rig_log_prior(gain[c]', baseline, leak, rundown[c]', lag_s, light_shift_s,
                        prior_gain[c], prior_baseline[c], prior_leak[c], prior_rundown[c],
                        prior_lag_s[c], prior_light_shift_s[c]);
target += noise_log_prior(sigma[c], rho, drift_sd[c]', prior_sigma[c], prior_rho[c],
                          prior_drift_sd[c]);
starts ~ initial_fractions(initial_mode[c]', initial_concentration[c]', prior_initial[c],
                           prior_initial_concentration[c]);
target += log_jacobian_of_lag(raw_lag[c]') + log_jacobian_of_rho(raw_rho[c]');
if (!prior_only) {
  rotated(head(current[c], N[c]) - curve, rotation[c, 1 : B[c]], block_edge[c])
    ~ normal(0, head(noise, N[c]));
  scatter[c][1 : H[c]] ~ fast_noise(tail(noise, H[c]));
}
