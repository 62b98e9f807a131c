// Those of melanopsin_parameters.stan, a row a cell. A term that is switched off has no column.
matrix<lower=0, upper=1>[C, has_initial_mode] initial_mode;
matrix<lower=0>[C, has_initial_mode] initial_concentration;
vector<lower=0, upper=1>[sum(W)] initial;
matrix<lower=0>[C, has_gain] gain;
matrix[C, has_gain] baseline_in_spans;
matrix[C, has_faults] leak_in_spans, rundown, raw_lag;
matrix[C, has_shift] shift_in_reaches;
vector<lower=0>[C] sigma;
matrix[C, has_faults] raw_rho;
matrix<lower=rep_matrix(to_vector(least_drift), has_faults),
       upper=rep_matrix(to_vector(drift_limit), has_faults)>[C, has_faults] drift_sd;
