// The two-state Bayesian filter (Houillon, Bessiere and Droulez 2010, equations 11, 24 and 25):
//   dR/dt = light - k_r R                                 active rhodopsin
//   dE/dt = gain R - k_pde E                              hydrolysis by active PDE
//   u <- f (t01 + (1 - t10) u) / (1 - t01 + t10 u)        the odds, every filter_step_s
// The likelihood ratio f makes u settle where calcium would under beta_dark + E. The response is
// the dark current times the fractional fall of u, which `odds_fall` solves for. It is seen through
// white and slow noise, on an unknown baseline.
functions {
  #include functions/priors.stan
  #include functions/rod_kinetics.stan
  #include functions/rod_noise.stan
}
data {
  real<lower=0> filter_step_s;
  int<lower=0, upper=1> free_filter; // or else t01 and t10 are those of equation 23
  int<lower=0, upper=1> r_is_faster; // than k_pde: no response can tell the two apart
  vector[4] prior_k_r, prior_k_pde, prior_beta_dark, prior_gain, prior_dark_current; // see priors.stan
  vector[4] prior_t01, prior_t10;
  #include rig/rod_data.stan
}
transformed data {
  real kappa = 39.35, k_cyc = 0.06, eta = 9.13, gamma = 50, rho = 0.01; // Table 1
  // Equation 23, with lambda = 1.
  real matched_t01 = (gamma + rho) * (1 - k_cyc) / gamma;
  real matched_t10 = (k_cyc * (gamma + rho) - rho) / (gamma * k_cyc);
  #include rig/rod_constants.stan
}
parameters {
  real<lower=0> k_pde; // shut-off of PDE, 1/s
  real<lower=(r_is_faster ? k_pde : 0), upper=(r_is_faster ? positive_infinity() : k_pde)> k_r; // of rhodopsin
  real<lower=0> beta_dark; // hydrolysis of cGMP in the dark, 1/s
  real<lower=0> gain; // nu_RPDE * beta_sub, 1/s^2 per photoisomerisation
  real<lower=0> dark_current;
  vector<lower=0, upper=1>[free_filter] t01;
  vector<lower=0, upper=1 - sum(t01)>[free_filter] t10; // the subcritical case: no ringing
  #include rig/rod_parameters.stan
}
transformed parameters {
  #include rig/rod_terms.stan
  if (is_solved) {
    matrix[L, M] fall = odds_fall(added, background, h, k_r, k_pde, beta_dark, gain,
                                  free_filter ? t01[1] : matched_t01, free_filter ? t10[1] : matched_t10,
                                  filter_step_s, kappa, k_cyc, eta, gamma, rho);
    #include rig/rod_likelihood.stan
  }
}
model {
  k_r ~ prior(prior_k_r);
  k_pde ~ prior(prior_k_pde);
  beta_dark ~ prior(prior_beta_dark);
  gain ~ prior(prior_gain);
  dark_current ~ prior(prior_dark_current);
  t01 ~ each(prior_t01);
  t10 ~ each(prior_t10);
  #include rig/rod_model.stan
}
generated quantities {
  #include rig/rod_generated.stan
}
