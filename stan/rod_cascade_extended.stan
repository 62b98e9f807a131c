// The cascade of Houillon, Bessiere and Droulez (2010), with what it leaves out of a real rod: a delay,
// cooperative channels, a cooperative cyclase and, if asked, calcium's hold on rhodopsin's shut-off.
// With cGMP, G, and calcium, Ca, as shares of their dark levels:
//   dR/dt = light(t - delay_s) - k_r R shutoff_speedup / (1 + (shutoff_speedup - 1) Ca^2)
//   dE/dt = gain R - k_pde E
//   dG/dt = beta_dark cyclase(Ca) / cyclase(1) - (beta_dark + E) G
//   dCa/dt = kappa (G^channel_hill - Ca)
// where cyclase(Ca) = 1 / (1 + (Ca dark_calcium / k_cyc)^cyclase_hill). The response is the dark
// current times the fall of G^channel_hill, which `current_fall` solves for. It is seen through
// white and slow noise, on an unknown baseline.
functions {
  #include functions/priors.stan
  #include functions/rod_kinetics.stan
  #include functions/rod_extended.stan
  #include functions/rod_noise.stan
}
data {
  int<lower=0, upper=1> rhodopsin_feedback; // or else shutoff_speedup is 1
  int<lower=0, upper=1> r_is_faster; // than k_pde: no response can tell the two apart
  vector[4] prior_k_r, prior_k_pde, prior_beta_dark, prior_gain, prior_dark_current; // see priors.stan
  vector[4] prior_kappa, prior_k_cyc, prior_channel_hill, prior_cyclase_hill, prior_delay_s;
  vector[4] prior_shutoff_speedup;
  real<lower=0> current_scale; // of the coordinate `saturation`: it leaves the posterior alone
  #include rig/rod_data.stan
  vector<lower=0>[N] readout_s; // where the delayed response is read; see `interpolated`
  vector<lower=0>[M + 1] node_s;
  vector[M + 1] node_weights;
}
transformed data {
  real dark_calcium = 0.806; // uM, Table 1. A response shows only k_cyc's ratio to it.
  #include rig/rod_constants.stan
}
parameters {
  // A dim flash leaves curved ridges in the transformed parameters. These straighten them.
  real<lower=0> shutoff_mean; // the geometric mean of k_r and k_pde
  real<lower=1> shutoff_ratio; // the faster over the slower
  real<lower=0> cyclase_odds; // that a cyclase is active in the dark
  real<lower=0> cyclase_slope; // -d log(cyclase) / d log(calcium), in the dark
  real<lower=0> gain_by_current;
  real saturation; // a response's shape changes in proportion to 1 / dark_current

  real<lower=0> beta_dark; // hydrolysis of cGMP in the dark, 1/s
  real<lower=0> kappa; // extrusion of calcium, 1/s
  real<lower=0> channel_hill;
  real<lower=0> delay_s;
  vector<lower=1>[rhodopsin_feedback] shutoff_speedup;
  #include rig/rod_parameters.stan
}
transformed parameters {
  real k_r = shutoff_mean * shutoff_ratio ^ (r_is_faster - 0.5); // shut-off of rhodopsin, 1/s
  real k_pde = square(shutoff_mean) / k_r; // of PDE
  real cyclase_hill = cyclase_slope * (1 + cyclase_odds);
  real k_cyc = dark_calcium * cyclase_odds ^ inv(cyclase_hill); // halves the cyclase, uM
  real dark_current = current_scale / log1p_exp(saturation);
  real gain = gain_by_current / dark_current; // nu_RPDE * beta_sub, 1/s^2 per photoisomerisation
  #include rig/rod_terms.stan
  if (is_solved) {
    matrix[L, M] undelayed = current_fall(added, background, h, k_r, k_pde, beta_dark, gain, kappa,
                                          k_cyc / dark_calcium, channel_hill, cyclase_hill,
                                          shutoff_speedup);
    matrix[L, N] fall = interpolated(undelayed, node_s, node_weights, readout_s - delay_s);
    #include rig/rod_likelihood.stan
  }
}
model {
  // The Jacobian of the straightened coordinates.
  target += log(shutoff_mean / shutoff_ratio) + log(k_cyc / (cyclase_odds * cyclase_slope))
            + log(dark_current) + log_inv_logit(saturation);
  k_r ~ prior(prior_k_r);
  k_pde ~ prior(prior_k_pde);
  beta_dark ~ prior(prior_beta_dark);
  gain ~ prior(prior_gain);
  dark_current ~ prior(prior_dark_current);
  kappa ~ prior(prior_kappa);
  k_cyc ~ prior(prior_k_cyc);
  channel_hill ~ prior(prior_channel_hill);
  cyclase_hill ~ prior(prior_cyclase_hill);
  delay_s ~ prior(prior_delay_s);
  shutoff_speedup ~ each(prior_shutoff_speedup);
  #include rig/rod_model.stan
}
generated quantities {
  #include rig/rod_generated.stan
}
