vector[has_faults] lag_s = lag_of(raw_lag, rise_s);
vector[has_faults] rho = rho_of(raw_rho, rho_limit);
vector[N + H] noise = component_sd(sigma, rho, drift_sd, floor_sd, spectrum);
vector[has_gain] gain, baseline;
vector[N] curve;
