/* Two whole filters written for the four tanks alone, as a measure of what one core can do.
 * `ys` is (rows, 4) and `us` is (rows, 2). Each writes the (rows - 1, 6) means after row 0.
 * Nothing is checked, and nothing may be missing.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define EACH(i, end) for (int i = 0; i < (end); i++)
#define AREA 380.1327
#define DRAIN (1.2272 * sqrt(2 * 981 / AREA))

enum { STEPS = 100, COUNT = 1000 };
static const double DT = 15.0 / STEPS, SIGMA = 5, SENSOR = 4 * AREA * AREA; /* in g² */
static const double MEAN[6] = {5000, 5000, 5000, 5000, 150, 150};
static const double STD[6] = {500, 500, 500, 500, 50, 50};

#define PUMPED(u) {0.7 * (u)[0], 0.6 * (u)[1], 0.4 * (u)[1], 0.3 * (u)[0]}

void ekf(int rows, const double *ys, const double *us, double *means) {
  double x[6], cov[6][6] = {{0}};
  EACH(i, 6) x[i] = MEAN[i], cov[i][i] = STD[i] * STD[i];
  EACH(row, rows - 1) {
    const double pumped[4] = PUMPED(us + 2 * row);
    EACH(step, STEPS) {
      /* Tank i gains what i + 2 passes on: an outflow, or one of the two inflows. */
      double flow[6] = {0, 0, 0, 0, x[4], x[5]}, derivative[6] = {0, 0, 0, 0, 1, 1}, change[6][6] = {{0}};
      EACH(i, 4) flow[i] = DRAIN * sqrt(x[i]), derivative[i] = flow[i] / (2 * x[i]);
      EACH(i, 4) {
        x[i] += DT * (pumped[i] + flow[i + 2] - flow[i]);
        EACH(j, 6) change[i][j] = DT * (derivative[i + 2] * cov[i + 2][j] - derivative[i] * cov[i][j]);
      }
      change[4][4] = change[5][5] = DT * SIGMA * SIGMA / 2;
      EACH(i, 6) EACH(j, 6) cov[i][j] += change[i][j] + change[j][i];
    }
    EACH(tank, 4) {
      double cross[6], innovation = AREA * ys[4 * (row + 1) + tank] - x[tank];
      memcpy(cross, cov[tank], sizeof cross);
      const double inverse = 1 / (cross[tank] + SENSOR);
      EACH(i, 6) x[i] += cross[i] * inverse * innovation;
      EACH(i, 6) EACH(j, 6) cov[i][j] -= cross[i] * cross[j] * inverse;
    }
    memcpy(means + 6 * row, x, sizeof x);
  }
}

/* Knuth's 64-bit congruential generator, of which only the upper bits are used. */
static uint64_t next(uint64_t *state) {
  return *state = *state * 6364136223846793005u + 1442695040888963407u;
}

static double uniform(uint64_t *state) { return ((next(state) >> 11) + 0.5) * 0x1p-53; }

/* The bootstrap filter with two-point noise, resampled at every row. */
void particle_filter(int rows, const double *ys, const double *us, double *means) {
  static double x[6][COUNT], ancestors[6][COUNT], weights[COUNT];
  static uint32_t flips[2][COUNT];
  const double kick = SIGMA * sqrt(DT);
  uint64_t state = 1;
  EACH(i, 6) EACH(k, COUNT) {
    const double radius = sqrt(-2 * log(uniform(&state)));
    x[i][k] = MEAN[i] + STD[i] * radius * cos(2 * M_PI * uniform(&state));
  }
  EACH(row, rows - 1) {
    const double pumped[4] = PUMPED(us + 2 * row);
    EACH(step, STEPS) {
      if (step % 32 == 0) EACH(i, 2) EACH(k, COUNT) flips[i][k] = next(&state) >> 32;
      EACH(k, COUNT) {
        double flow[6] = {0, 0, 0, 0, x[4][k], x[5][k]};
        EACH(i, 4) flow[i] = DRAIN * sqrt(x[i][k]);
        EACH(i, 4) x[i][k] += DT * (pumped[i] + flow[i + 2] - flow[i]);
        EACH(i, 2) x[4 + i][k] += kick * (2 * (int)(flips[i][k] >> step % 32 & 1) - 1);
      }
    }
    double total = 0;
    EACH(k, COUNT) {
      double misfit = 0;
      EACH(i, 4) misfit += pow(AREA * ys[4 * (row + 1) + i] - x[i][k], 2);
      total += weights[k] = exp(-misfit / (2 * SENSOR));
    }
    EACH(i, 6) {
      double sum = 0;
      EACH(k, COUNT) sum += weights[k] * x[i][k];
      means[6 * row + i] = sum / total;
    }
    memcpy(ancestors, x, sizeof x);
    double offset = uniform(&state), reached = weights[0];
    int ancestor = 0;
    EACH(k, COUNT) {
      while (ancestor < COUNT - 1 && reached < (k + offset) * total / COUNT) reached += weights[++ancestor];
      EACH(i, 6) x[i][k] = ancestors[i][ancestor];
    }
  }
}
