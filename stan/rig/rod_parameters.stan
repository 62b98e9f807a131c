real<lower=0> sigma; // of one sample of one trial
real<lower=0, upper=1> slow_fraction;
real<lower=0> slow_time_s;
vector<lower=0>[amplitudes_vary] amplitude_cv;
