// Spike trains as a renewal process whose log intensity is a squared-exponential GP
// (Powell, section 2.4.3), written as a sum of sines and cosines.
functions {
  #include functions/priors.stan
  #include functions/gp_basis.stan
  #include functions/calcium_renewal.stan
  #include functions/calcium_detection.stan
  #include functions/calcium_polyline.stan
  #include functions/whitening.stan
}
data {
  #include rig/calcium_data.stan
  real<lower=longest_refractory_s> mean_interval_s;

  // The intensity runs straight between evenly spaced knots. Each stretch runs, from the end of
  // any known refractory period, between two places: a knot, and a fraction of the way to the next.
  int<lower=2> n_knots;
  real<lower=0> spacing_s;
  array[n_stretches] int<lower=1> begin_knot;
  vector[n_stretches] begin_fraction;
  array[n_stretches] int<lower=1> end_knot;
  vector[n_stretches] end_fraction;
  int<lower=1> n_reach;  // the most knot spacings that an estimated refractory period can touch

  int<lower=3> n_basis;
  matrix[n_knots, n_basis] basis;  // each of mean zero
  vector<lower=0>[n_basis] frequency;
  vector<lower=0>[n_basis] bandwidth;

  // These speed sampling and leave the posterior as it is: see unwhiten. Zeros will do.
  int<lower=1, upper=n_basis - 1> n_leading;
  matrix[n_leading, n_basis] leading_information;
  vector<lower=0>[n_basis - n_leading] trailing_information;
  vector[n_basis] projection;

  vector[4] prior_intensity;
  vector[4] prior_lengthscale_s;
  vector[4] prior_amplitude;
  vector[4] prior_isi_shape;
  vector[4] prior_refractory_s;
  vector[4] prior_missed_share;
  vector[4] prior_false_share;
  int<lower=0, upper=1> prior_only;
}
transformed data {
  int n_runs = imperfect ? 1 : (n_stretches - 1) %/% run_length + 1;
  int estimate_refractory = longest_refractory_s > 0;
  vector[n_stretches] follows_spike = append_row(zeros_vector(n_waits), ones_vector(n_stretches - n_waits));
  array[n_stretches] int series = ones_int_array(n_stretches);
}
parameters {
  real log_rate;  // the data fix this whatever the refractory period, unlike the intensity
  real<lower=0> lengthscale_s;
  real<lower=0> amplitude;
  array[family > 1] real<lower=0> isi_shape;
  array[estimate_refractory] real<lower=0, upper=longest_refractory_s> refractory_s;
  array[imperfect] real<lower=0, upper=1> missed_share;
  array[imperfect] real<lower=0, upper=1> false_share;
  vector[n_basis] innovation;
}
transformed parameters {
  real typical_intensity = exp(log_rate) / (1 - sum(refractory_s) / mean_interval_s);
  real dead_s = known_refractory_s + sum(refractory_s);
  real shape = family > 1 ? sum(isi_shape) : 1;
  vector[n_basis] weight_sd = amplitude * basis_weight_sd(frequency, bandwidth, lengthscale_s);
  vector[n_basis] weight;
  real log_jacobian;
  {
    vector[n_basis + 1] both = unwhiten(innovation, weight_sd, leading_information, trailing_information,
                                        projection, interval_information(family, shape));
    weight = head(both, n_basis);
    log_jacobian = both[n_basis + 1];
  }
  vector[n_knots] intensity = typical_intensity * exp(basis * (weight_sd .* weight));
  vector[imperfect] false_rate;
  if (imperfect) false_rate = false_spike_rate([mean(intensity)]', dead_s, missed_share[1], false_share[1]);

  vector[prior_only ? 0 : n_runs] log_lik;
  if (!prior_only) {
    vector[n_stretches] recovered = begin_fraction + sum(refractory_s) / spacing_s * follows_spike;
    vector[n_stretches] z = spacing_s * (polyline_area(intensity, end_knot, end_fraction, 1)
                                         - polyline_area(intensity, begin_knot, recovered, n_reach));
    vector[n_stretches] at_end = polyline_at(intensity, end_knot, end_fraction);
    if (imperfect) {
      log_lik[1] = imperfect_log_likelihood(
        z, at_end, length_s, ends_in_spike, n_waits, n_intervals, n_false, first_spike,
        arriving, family, [shape]', series, dead_s, missed_share[1], false_share[1], false_rate);
    } else {
      vector[n_stretches] terms = log(at_end) .* ends_in_spike
        + renewal_terms(z, n_waits, n_intervals, family, tail_family, [shape]', series);
      log_lik = run_sums(terms, run_length, n_runs);
    }
  }
}
model {
  target += prior_lpdf(typical_intensity | prior_intensity) + log(typical_intensity);
  target += prior_lpdf(lengthscale_s | prior_lengthscale_s);
  target += prior_lpdf(amplitude | prior_amplitude);
  target += std_normal_lpdf(weight) + log_jacobian;
  if (family > 1) target += prior_lpdf(shape | prior_isi_shape);
  if (estimate_refractory) target += prior_lpdf(refractory_s[1] | prior_refractory_s);
  if (imperfect) {
    target += prior_lpdf(missed_share[1] | prior_missed_share);
    target += prior_lpdf(false_share[1] | prior_false_share);
  }
  target += sum(log_lik);
}
generated quantities {
  // A new train's spikes from each knot to the next.
  array[n_knots - 1] int count_rep;
  {
    vector[n_knots - 1] midway = head(intensity + following(intensity), n_knots - 1) / 2;
    count_rep = spike_counts_rng(spacing_s * midway, dead_s * midway, family, shape, n_stretches);
  }
}
