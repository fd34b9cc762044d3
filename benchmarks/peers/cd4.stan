// Back-calculation from CD4 counts, for a table with every count. It is given our own turned and scaled steps and
// our Laplace approximation, without which it diverges and is hundreds of times slower. It solves each period's equations
// as a sum of exponentials, which takes far fewer operations than matrix_exp.
functions {
  // Stan 2.21's own neg_binomial_2 jumps where the precision passes 1e5, which makes trajectories diverge.
  real mixed_counts(vector counts, vector means, real precision) {
    vector[rows(means)] ratios = means / precision;
    return sum(lgamma(counts + precision)) - rows(means) * lgamma(precision) + dot_product(counts, log(ratios))
      - dot_product(counts + precision, log1p(ratios));
  }
}
data {
  int<lower=2> periods;
  array[periods, 4] int<lower=0> strata;
  vector<lower=0>[periods] early;  // diagnoses without AIDS
  vector<lower=0>[periods] late;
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
  // In order: infection_level, growth_rate, testing_level, testing_growth, progression, walk_scale, overdispersion, walk.
  matrix[14 + scales, 2] priors;
  vector[14 + scales + steps] centre;
  matrix[14 + scales + steps, 14 + scales + steps] root;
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
  vector[14 + scales + steps] standard;
}
transformed parameters {
  vector[14 + scales + steps] linked = centre + root * standard;
  vector[scales] walk_scale = exp(segment(linked, 12, scales));
  vector[3] overdispersion = exp(segment(linked, 12 + scales, 3));
  vector[steps] walk = tail(linked, steps);
  vector[steps] step_sd = is_step .* (walk_scale[owner] - 1) + 1;
  vector[steps] spread = sqrt(1 + information .* square(step_sd));
  vector[steps] turned = walk .* step_sd ./ spread;
  vector[periods] infections = lengths
    .* exp(linked[1] + linked[2] * time + infection_basis * head(turned, infection_steps));
}
model {
  vector[4] onward = exp(-(stay_root * segment(linked, 8, 4))) ./ stays;
  vector[4 * periods] walked = rate_basis * segment(turned, infection_steps + 1, rate_steps);
  vector[6] state = infections[1] * settled .* exp(start_basis * tail(turned, 4));
  vector[3] precision = inv_square(overdispersion);
  matrix[4, periods] means;
  vector[periods] late_means;
  vector[periods] totals;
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
        real log_rate = linked[k + 1] + linked[7] * time[p] + walked[4 * p + k - 5];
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
    shares[, p] = means[, p] * (precision[3] / totals[p]);
  }
  target += mixed_counts(early, totals, precision[1]) + mixed_counts(late, late_means, precision[2]);
  target += sum(lgamma(shares + counted)) - sum(lgamma(shares));
  target += periods * lgamma(precision[3]) - sum(lgamma(precision[3] + staged));

  // A log-normal prior is a normal one on the log.
  head(linked, 14 + scales) ~ normal(priors[, 1], priors[, 2]);
  walk ~ normal(0, spread);
}
