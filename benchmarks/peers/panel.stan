// A Markov panel with dated deaths. Only the living states need a matrix exponential, once for each distinct gap.
data {
  int<lower=1> living;  // death is state living + 1
  int<lower=1> moves;
  array[moves] int<lower=1, upper=living> source;
  array[moves] int<lower=1, upper=living + 1> destination;
  int<lower=1> gaps;
  vector<lower=0>[gaps] gap;
  int<lower=1> pairs;  // distinct pairs of successive visits
  array[pairs] int<lower=1, upper=gaps> pair_gap;
  array[pairs] int<lower=1, upper=living> before;
  array[pairs] int<lower=1, upper=living + 1> after;
  vector<lower=0>[pairs] count;
  matrix[moves, 2] rate_prior;
}
parameters {
  vector<lower=0>[moves] rate;
}
model {
  matrix[living, living] generator = rep_matrix(0, living, living);
  vector[living] dying = rep_vector(0, living);
  array[gaps] matrix[living, living] reach;
  vector[pairs] chance;
  for (m in 1:moves) {
    generator[source[m], source[m]] -= rate[m];
    if (destination[m] > living) dying[source[m]] = rate[m];
    else generator[source[m], destination[m]] = rate[m];
  }
  for (g in 1:gaps) reach[g] = matrix_exp(generator * gap[g]);
  for (p in 1:pairs) {
    if (after[p] > living) chance[p] = reach[pair_gap[p], before[p]] * dying;
    else chance[p] = reach[pair_gap[p], before[p], after[p]];
  }
  target += dot_product(count, log(chance));
  rate ~ lognormal(rate_prior[, 1], rate_prior[, 2]);
}
