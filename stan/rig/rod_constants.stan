int is_solved = !prior_only || replicates;
matrix[L, M] added = photons_by_step(photons);
matrix[P - 1, K] components = by_timebase(to_components, timebase, response);
matrix[P - 1, K] scatter = scatter_of(deviations);
matrix[P - 1, T] is_component = fmin(samples[2 : ], 1);
vector[T] samples_per_point = samples[1]';
array[T] matrix[P - 1, N] curve_to_components;
for (t in 1 : T) curve_to_components[t] = to_components[t] * to_points[t];
