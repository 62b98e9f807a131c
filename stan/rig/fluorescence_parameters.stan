array[gains_differ] real<lower=0> gain_sd;
array[trials_differ] real<lower=0> offset_sd;
array[trials_differ] real<lower=0> slope_sd;
array[noise_remembers] real<lower=0, upper=1> noise_correlation;
array[noise_grows] real<lower=0> noise_growth;
