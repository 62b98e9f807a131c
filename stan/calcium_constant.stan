// Spike trains as a renewal process of constant intensity (Powell, section 2.4.1).
functions {
  #include functions/priors.stan
  #include functions/calcium_renewal.stan
  #include functions/calcium_detection.stan
}
data {
  #include rig/calcium_data.stan
  real<lower=longest_refractory_s> mean_interval_s;

  vector[4] prior_intensity;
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
  array[family > 1] real<lower=0> isi_shape;
  array[estimate_refractory] real<lower=0, upper=longest_refractory_s> refractory_s;
  array[imperfect] real<lower=0, upper=1> missed_share;
  array[imperfect] real<lower=0, upper=1> false_share;
}
transformed parameters {
  real intensity = exp(log_rate) / (1 - sum(refractory_s) / mean_interval_s);
  real dead_s = known_refractory_s + sum(refractory_s);
  real shape = family > 1 ? sum(isi_shape) : 1;
  vector[imperfect] false_rate;
  if (imperfect) false_rate = false_spike_rate([intensity]', dead_s, missed_share[1], false_share[1]);

  vector[prior_only ? 0 : n_runs] log_lik;
  if (!prior_only) {
    vector[n_stretches] z = intensity * (length_s - dead_s * follows_spike);
    if (imperfect) {
      log_lik[1] = imperfect_log_likelihood(
        z, rep_vector(intensity, n_stretches), length_s, ends_in_spike, n_waits, n_intervals, n_false, first_spike,
        arriving, family, [shape]', series, dead_s, missed_share[1], false_share[1], false_rate);
    } else {
      vector[n_stretches] terms = log(intensity) * ends_in_spike
        + renewal_terms(z, n_waits, n_intervals, family, tail_family, [shape]', series);
      log_lik = run_sums(terms, run_length, n_runs);
    }
  }
}
model {
  target += prior_lpdf(intensity | prior_intensity) + log(intensity);
  if (family > 1) target += prior_lpdf(shape | prior_isi_shape);
  if (estimate_refractory) target += prior_lpdf(refractory_s[1] | prior_refractory_s);
  if (imperfect) {
    target += prior_lpdf(missed_share[1] | prior_missed_share);
    target += prior_lpdf(false_share[1] | prior_false_share);
  }
  target += sum(log_lik);
}
generated quantities {
  real interval_rep_s = dead_s + interval_rng(family, shape) / intensity;
}
