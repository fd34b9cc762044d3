// Back-calculation from CD4 counts, for a table with every count. It is given our own turned and scaled steps, and
// solves each period's equations as a sum of exponentials, which takes far fewer operations than matrix_exp.
data {
  int<lower=2> periods;
  array[periods, 4] int<lower=0> strata;
  array[periods] int<lower=0> early;  // diagnoses without AIDS
  array[periods] int<lower=0> late;
  vector[periods] time;
  vector<lower=0>[periods] lengths;
  int<lower=1> infection_steps;
  int<lower=1> rate_steps;
  int<lower=1> steps;
  int<lower=1> scales;
  array[steps] int<lower=1, upper=scales> owner;
  vector[steps] is_step;
  vector[steps] information;
  matrix[periods, infection_steps] infection_basis;
  matrix[4 * periods, rate_steps] rate_basis;
  matrix[6, 4] start_basis;
  vector[6] settled;
  vector[4] stays;
  matrix[4, 4] stay_root;
  vector[8] history;  // leaving primary infection; unused; the four entry shares; diagnosis and death with AIDS
  real log_most_rate;
  vector[2] infection_level_prior;
  vector[2] growth_rate_prior;
  matrix[4, 2] testing_level_prior;
  vector[2] testing_growth_prior;
  matrix[scales, 2] walk_scale_prior;
  matrix[3, 2] overdispersion_prior;
}
transformed data {
  vector[6] entry = [0, history[3], history[4], history[5], history[6], 0]';
  matrix[4, periods] counted;
  row_vector[periods] staged;
  for (p in 1:periods) {
    counted[, p] = to_vector(strata[p]);
    staged[p] = sum(strata[p]);
  }
}
parameters {
  real<lower=0> infection_level;
  real growth_rate;
  vector<lower=0>[4] testing_level;
  real testing_growth;
  vector[4] progression;
  vector<lower=0>[scales] walk_scale;
  vector<lower=0>[3] overdispersion;
  vector[steps] walk;
}
transformed parameters {
  vector[steps] step_sd = is_step .* (walk_scale[owner] - 1) + 1;
  vector[steps] spread = sqrt(1 + information .* square(step_sd));
  vector[steps] turned = walk .* step_sd ./ spread;
  vector[periods] infections = infection_level * lengths
    .* exp(growth_rate * time + infection_basis * head(turned, infection_steps));
}
model {
  vector[4] onward = exp(-stay_root * progression) ./ stays;
  vector[4 * periods] walked = rate_basis * segment(turned, infection_steps + 1, rate_steps);
  vector[4] log_level = log(testing_level);
  vector[6] state = infections[1] * settled .* exp(start_basis * tail(turned, 4));
  vector[3] size = inv_square(overdispersion);
  matrix[4, periods] means;
  vector[periods] late_means;
  row_vector[periods] totals;
  matrix[4, periods] shares;
  for (p in 1:periods) {
    real inflow = infections[p] / lengths[p];
    vector[6] exits;
    vector[6] decay;
    vector[6] terms;  // of the state in hand, one for each exponential
    real steady = inflow / history[1];
    real primary = state[1] - steady;
    real entered;
    real moved = 0;
    exits[1] = history[1];
    decay[1] = exp(-exits[1] * lengths[p]);
    entered = infections[p] + primary * (1 - decay[1]);
    state[1] = steady + primary * decay[1];
    terms[1] = 0;
    for (k in 2:6) {
      real rate = history[7];
      real before = k == 2 ? 0 : onward[k - 2];
      real at_end;
      real person_time;
      if (k < 6) {
        real log_rate = log_level[k - 1] + testing_growth * time[p] + walked[4 * p + k - 5];
        rate = exp(fmin(log_rate, log_most_rate));
      }
      exits[k] = rate + (k < 6 ? onward[k - 1] : history[8]);
      decay[k] = exp(-exits[k] * lengths[p]);
      steady = (entry[k] * inflow + before * steady) / exits[k];
      terms[1] = (entry[k] * history[1] * primary + before * terms[1]) / (exits[k] - exits[1]);
      for (j in 2:(k - 1)) terms[j] *= before / (exits[k] - exits[j]);
      terms[k] = state[k] - steady - sum(head(terms, k - 1));
      at_end = steady + dot_product(head(terms, k), head(decay, k));
      person_time = (entry[k] * entered + before * moved + state[k] - at_end) / exits[k];
      state[k] = at_end;
      moved = person_time;
      if (k < 6) means[k - 1, p] = rate * person_time;
      else late_means[p] = rate * person_time;
    }
    totals[p] = sum(means[, p]);
    shares[, p] = means[, p] * (size[3] / totals[p]);
  }
  early ~ neg_binomial_2(totals, size[1]);
  late ~ neg_binomial_2(late_means, size[2]);
  target += sum(lgamma(shares + counted)) - sum(lgamma(shares));
  target += periods * lgamma(size[3]) - sum(lgamma(size[3] + staged));

  infection_level ~ lognormal(infection_level_prior[1], infection_level_prior[2]);
  growth_rate ~ normal(growth_rate_prior[1], growth_rate_prior[2]);
  testing_level ~ lognormal(testing_level_prior[, 1], testing_level_prior[, 2]);
  testing_growth ~ normal(testing_growth_prior[1], testing_growth_prior[2]);
  progression ~ std_normal();
  walk_scale ~ lognormal(walk_scale_prior[, 1], walk_scale_prior[, 2]);
  overdispersion ~ lognormal(overdispersion_prior[, 1], overdispersion_prior[, 2]);
  walk ~ normal(0, spread);
}
