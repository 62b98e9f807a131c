// The phototransduction cascade (Houillon, Bessiere and Droulez 2010, equations 1 to 6):
//   dR/dt  = light - k_r R                                         active rhodopsin
//   dE/dt  = gain R - k_pde E                                      hydrolysis by active PDE
//   dG/dt  = rho + gamma / (1 + Ca / k_cyc) - (beta_dark + E) G    cGMP
//   dCa/dt = eta G - kappa Ca                                      calcium
// The response is the dark current times the fractional fall of G, which `cgmp_fall` solves for.
// It is seen through white and slow noise, on an unknown baseline.
functions {
  #include functions/priors.stan
  #include functions/rod_kinetics.stan
  #include functions/rod_noise.stan
}
data {
  int<lower=0, upper=1> free_feedback; // or else kappa and k_cyc are Table 1's
  int<lower=0, upper=1> r_is_faster; // than k_pde: no response can tell the two apart
  vector[4] prior_k_r, prior_k_pde, prior_beta_dark, prior_gain, prior_dark_current; // see priors.stan
  vector[4] prior_kappa, prior_k_cyc;
  #include rig/rod_data.stan
}
transformed data {
  real eta = 9.13, gamma = 50, rho = 0.01, fixed_kappa = 39.35, fixed_k_cyc = 0.06; // Table 1
  #include rig/rod_constants.stan
}
parameters {
  real<lower=0> k_pde; // shut-off of PDE, 1/s
  real<lower=(r_is_faster ? k_pde : 0), upper=(r_is_faster ? positive_infinity() : k_pde)> k_r; // of rhodopsin
  real<lower=0> beta_dark; // hydrolysis of cGMP in the dark, 1/s
  real<lower=0> gain; // nu_RPDE * beta_sub, 1/s^2 per photoisomerisation
  real<lower=0> dark_current;
  vector<lower=0>[free_feedback] kappa; // extrusion of calcium, 1/s
  vector<lower=0>[free_feedback] k_cyc; // the calcium that halves the cyclase, uM
  #include rig/rod_parameters.stan
}
transformed parameters {
  #include rig/rod_terms.stan
  if (is_solved) {
    matrix[L, M] fall = cgmp_fall(added, background, h, k_r, k_pde, beta_dark, gain,
                                  free_feedback ? kappa[1] : fixed_kappa,
                                  free_feedback ? k_cyc[1] : fixed_k_cyc, eta, gamma, rho);
    #include rig/rod_likelihood.stan
  }
}
model {
  k_r ~ prior(prior_k_r);
  k_pde ~ prior(prior_k_pde);
  beta_dark ~ prior(prior_beta_dark);
  gain ~ prior(prior_gain);
  dark_current ~ prior(prior_dark_current);
  kappa ~ each(prior_kappa);
  k_cyc ~ each(prior_k_cyc);
  #include rig/rod_model.stan
}
generated quantities {
  #include rig/rod_generated.stan
}
