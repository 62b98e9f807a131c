vector<lower=0, upper=1>[has_initial_mode] initial_mode;
vector<lower=0>[has_initial_mode] initial_concentration;
vector<lower=0, upper=1>[W] initial;
vector<lower=0>[has_gain] raw_gain;
vector[has_gain] raw_baseline;
vector<multiplier=span>[has_faults] leak;
vector[has_faults] rundown, raw_lag;
// The data see the sum of the lag and the light's shift.
vector<offset=-sum(lag_of(raw_lag, rise_s)), multiplier=reach>[has_shift] light_shift_s;
real<lower=0> sigma;
vector[has_faults] raw_rho;
vector<lower=least_drift, upper=drift_limit>[has_faults] drift_sd;
