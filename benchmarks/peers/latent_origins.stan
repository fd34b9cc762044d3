// A Weibull delay with a latent infection time for each subject. No event's window overlaps its origin's.
// Subjects with an event come first, and times count from the start of the origin's window.
data {
  int<lower=1> subjects;
  int<lower=1, upper=subjects> events;
  vector<lower=0>[subjects] width;
  vector<lower=0>[subjects] last_free;
  vector<lower=0>[events] event_by;
  vector[2] median_prior;
  vector[2] shape_prior;
}
parameters {
  real<lower=0> median;
  real<lower=0> shape;
  vector<lower=0, upper=1>[subjects] place;
}
model {
  vector[subjects] origin = width .* place;
  real shift = log(log(2)) - shape * log(median);
  vector[subjects] hazard = exp(shape * log(last_free - origin) + shift);
  vector[events] later = exp(shape * log(event_by - head(origin, events)) + shift);
  target += sum(log1m_exp(head(hazard, events) - later)) - sum(hazard);
  median ~ lognormal(median_prior[1], median_prior[2]);
  shape ~ lognormal(shape_prior[1], shape_prior[2]);
}
