// Groups of cells, each a renewal process with its own rate and regularity about its condition's.
//
// A series is one cell under one condition. One series of each cell is its baseline, and has a
// level of its own in log intensity and log shape (kind 1). Any other has a response: its change
// from that baseline (kind 2). Each is normal about its group's, which is what its condition leads
// one to expect, or else its dish's, which is normal about that.
// All rates follow one slow time course, on which each cell has its own trend.
functions {
  #include functions/priors.stan
  #include functions/calcium_renewal.stan
  #include functions/calcium_detection.stan
  #include functions/calcium_pooling.stan
}
data {
  int<lower=1> n_conditions;
  int<lower=1> n_groups;
  int<lower=1> n_cells;
  int<lower=n_cells> n_series;
  int<lower=0, upper=1> has_dishes;  // then each group is a dish under one condition
  int<lower=1, upper=n_conditions> reference;
  matrix[n_groups, n_conditions] design;  // 1 for its condition, and -1 for any baseline's
  array[n_groups] int<lower=1, upper=2> group_kind;
  array[n_series] int<lower=1, upper=n_groups> group;
  array[n_series] int<lower=1, upper=n_cells> cell;
  array[n_series] int<lower=1, upper=n_series + 1> baseline;  // n_series + 1 for none

  #include rig/calcium_data.stan
  array[n_stretches] int<lower=1, upper=n_series> series;

  // The time course, where time runs from -1/2 to 1/2. Each stretch has the mean over its length,
  // and the value at its end, of time itself and of the shapes that bend the course.
  int<lower=1> n_bends;
  vector[n_cells] cell_middle;
  vector[n_stretches] mean_time;
  vector[n_stretches] end_time;
  matrix[n_stretches, n_bends] mean_shapes;
  matrix[n_stretches, n_bends] end_shapes;

  // Rough estimates and their precisions. They speed sampling and leave the posterior as it is:
  // see calcium_pooling.stan. Zeros will do.
  matrix[n_series, 2] rough_rate;
  matrix[n_series, 2] rough_shape;
  matrix[n_groups, 2] rough_dish_rate;
  matrix[n_groups, 2] rough_dish_shape;
  matrix[n_cells, 2] rough_trend;

  vector[4] prior_intensity;
  vector[4] prior_isi_shape;
  array[2] vector[4] prior_cell_sd;  // by kind
  array[2] vector[4] prior_shape_sd;
  array[2] vector[4] prior_dish_sd;
  array[2] vector[4] prior_dish_shape_sd;
  vector[4] prior_trend;
  vector[4] prior_trend_sd;
  vector[4] prior_bend;
  vector[4] prior_refractory_s;
  vector[4] prior_missed_share;
  vector[4] prior_false_share;
  int<lower=0, upper=1> prior_only;
}
transformed data {
  int n_kinds = max(group_kind);
  array[n_series] int kind = group_kind[group];
  int n_runs = imperfect ? 1 : (n_stretches - 1) %/% run_length + 1;
  int estimate_refractory = longest_refractory_s > 0;
  vector[n_stretches] follows_spike = append_row(zeros_vector(n_waits), ones_vector(n_stretches - n_waits));
  vector[n_stretches] live_s = length_s - known_refractory_s * follows_spike;
}
parameters {
  array[estimate_refractory] real<lower=0, upper=longest_refractory_s> refractory_s;
  array[imperfect] real<lower=0, upper=1> missed_share;
  array[imperfect] real<lower=0, upper=1> false_share;

  // With no dishes theirs stay at their priors, and so do the shapes' with Poisson intervals.
  vector<lower=0>[n_conditions] population_intensity;
  vector<lower=0>[n_kinds] dish_sd;
  vector<lower=0>[n_kinds] cell_sd;
  vector<offset=pooled_mean(design * log(population_intensity), dish_sd[group_kind], rough_dish_rate),
         multiplier=pooled_sd(dish_sd[group_kind], rough_dish_rate)>[n_groups] dish_rate;
  vector<offset=pooled_mean(expected(design, population_intensity, has_dishes, dish_rate)[group], cell_sd[kind], rough_rate),
         multiplier=pooled_sd(cell_sd[kind], rough_rate)>[n_series] own_rate;

  vector<lower=0>[n_conditions] population_shape;
  vector<lower=0>[n_kinds] dish_shape_sd;
  vector<lower=0>[n_kinds] shape_sd;
  vector<offset=pooled_mean(design * log(population_shape), dish_shape_sd[group_kind], rough_dish_shape),
         multiplier=pooled_sd(dish_shape_sd[group_kind], rough_dish_shape)>[n_groups] dish_shape;
  vector<offset=pooled_mean(expected(design, population_shape, has_dishes, dish_shape)[group], shape_sd[kind], rough_shape),
         multiplier=pooled_sd(shape_sd[kind], rough_shape)>[n_series] own_shape;

  // A trend is the change in log intensity from the start of time to its end.
  real trend;
  vector<multiplier=0.1>[n_bends] bend;
  real<lower=0> trend_sd;
  vector<offset=pooled_mean(rep_vector(trend, n_cells), rep_vector(trend_sd, n_cells), rough_trend),
         multiplier=pooled_sd(rep_vector(trend_sd, n_cells), rough_trend)>[n_cells] cell_trend;
}
transformed parameters {
  real dead_s = known_refractory_s + sum(refractory_s);
  vector[n_series] cell_intensity = exp(plus_baseline(own_rate, baseline));
  vector[n_series] shape = exp(plus_baseline(own_shape, baseline));
  vector[imperfect * n_series] false_rate;
  if (imperfect) false_rate = false_spike_rate(cell_intensity, dead_s, missed_share[1], false_share[1]);

  vector[prior_only ? 0 : n_runs] log_lik;
  if (!prior_only) {
    // A cell's own trend crosses the common one in the middle of its recording.
    vector[n_series] at_zero = log(cell_intensity) - ((cell_trend - trend) .* cell_middle)[cell];
    vector[n_stretches] level = at_zero[series];
    vector[n_stretches] slope = cell_trend[cell][series];
    vector[n_stretches] log_at_end = level + slope .* end_time + end_shapes * bend;
    // The course is slow, so over a stretch the intensity's mean is all but its geometric mean.
    vector[n_stretches] z = exp(level + slope .* mean_time + mean_shapes * bend)
                            .* (estimate_refractory ? live_s - sum(refractory_s) * follows_spike : live_s);
    if (imperfect) {
      log_lik[1] = imperfect_log_likelihood(
        z, exp(log_at_end), length_s, ends_in_spike, n_waits, n_intervals, n_false, first_spike,
        arriving, family, shape, series, dead_s, missed_share[1], false_share[1], false_rate);
    } else {
      vector[n_stretches] terms = log_at_end .* ends_in_spike
        + renewal_terms(z, n_waits, n_intervals, family, tail_family, shape, series);
      log_lik = run_sums(terms, run_length, n_runs);
    }
  }
}
model {
  target += normal_lpdf(dish_rate | design * log(population_intensity), dish_sd[group_kind]);
  target += normal_lpdf(own_rate | expected(design, population_intensity, has_dishes, dish_rate)[group], cell_sd[kind]);
  target += normal_lpdf(dish_shape | design * log(population_shape), dish_shape_sd[group_kind]);
  target += normal_lpdf(own_shape | expected(design, population_shape, has_dishes, dish_shape)[group], shape_sd[kind]);
  target += normal_lpdf(cell_trend | trend, trend_sd);

  for (c in 1:n_conditions) {
    target += prior_lpdf(population_intensity[c] | prior_intensity);
    target += prior_lpdf(population_shape[c] | prior_isi_shape);
  }
  for (k in 1:n_kinds) {
    target += prior_lpdf(cell_sd[k] | prior_cell_sd[k]) + prior_lpdf(shape_sd[k] | prior_shape_sd[k]);
    target += prior_lpdf(dish_sd[k] | prior_dish_sd[k]) + prior_lpdf(dish_shape_sd[k] | prior_dish_shape_sd[k]);
  }
  target += prior_lpdf(trend | prior_trend) + prior_lpdf(trend_sd | prior_trend_sd);
  for (j in 1:n_bends) target += prior_lpdf(bend[j] | prior_bend);
  if (estimate_refractory) target += prior_lpdf(refractory_s[1] | prior_refractory_s);
  if (imperfect) {
    target += prior_lpdf(missed_share[1] | prior_missed_share);
    target += prior_lpdf(false_share[1] | prior_false_share);
  }
  target += sum(log_lik);
}
generated quantities {
  vector[n_conditions] population_rate = population_intensity ./ (1 + dead_s * population_intensity);
  vector[n_conditions] rate_ratio = population_rate / population_rate[reference];
  vector[n_conditions] population_cv = interval_cv(family, population_shape);
  vector[n_conditions] cv_ratio = population_cv / population_cv[reference];

  // One more interval of each series, where the time course is at its mean.
  vector[n_series] interval_rep_s;
  for (s in 1:n_series) interval_rep_s[s] = dead_s + interval_rng(family, shape[s]) / cell_intensity[s];
}
