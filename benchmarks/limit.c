/* Hand-vectorised sweeps of TD, TDC and LSTD: the yardstick for one core.
   limit.py builds this with P features of type REAL. Weights go out as (lam, size, seed, P). */
#include <stdlib.h>
#include <string.h>

#ifdef __AVX512F__
#define BYTES 64
#else
#define BYTES 32
#endif
#define W (BYTES / (int)sizeof(REAL))
#define BLOCK 64 /* steps prepared at a time, so that they stay in cache */
#define UNROLL _Pragma("GCC unroll 64")
#define EACH(j, n) UNROLL for (int j = 0; j < (n); j++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))

typedef REAL vec __attribute__((vector_size(BYTES)));
typedef struct {
  long seeds, steps, lams, sizes;
  double halving_step, initial_scale;
  const REAL *features, *reward, *next_features, *discount, *rho, *lam, *size;
  REAL *out;
} Sweep;

static void *zeroed(size_t bytes) { return memset(aligned_alloc(BYTES, bytes), 0, bytes); }

/* Several partial sums, because one chain of multiply-adds would wait on itself. */
static inline vec dot(const REAL *shared, const vec *lanes) {
  vec sums[4];
  EACH(j, 4) sums[j] = shared[j] * lanes[j];
  EACH(j, P - 4) sums[j % (P > 8 ? 4 : 2)] += shared[j + 4] * lanes[j + 4];
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

/* What every step size shares in one step. */
typedef struct {
  REAL trace[P], difference[P], reward, correction, rate;
  const REAL *features, *next_features;
} Step;
typedef struct { vec weights[P], helper[P], size; } Lanes;

/* With few features, two vectors of step sizes fit in the registers and hide each other's waits. */
#define GROUP (P <= 12 ? 2 : 1)

static inline void td_block(const Step *steps, int count, Lanes *lanes) {
  vec weights[GROUP][P];
  EACH(g, GROUP) EACH(j, P) weights[g][j] = lanes[g].weights[j];
  for (const Step *t = steps; t < steps + count; t++) EACH(g, GROUP) {
    vec change = lanes[g].size * t->rate * (t->reward - dot(t->difference, weights[g]));
    EACH(j, P) weights[g][j] += change * t->trace[j];
  }
  EACH(g, GROUP) EACH(j, P) lanes[g].weights[j] = weights[g][j];
}

static inline void tdc_block(const Step *steps, int count, Lanes *lanes) {
  Lanes own[GROUP];
  EACH(g, GROUP) own[g] = lanes[g];
  for (const Step *t = steps; t < steps + count; t++) EACH(g, GROUP) {
    vec *weights = own[g].weights, *helper = own[g].helper, size = own[g].size * t->rate;
    vec error = size * (t->reward - dot(t->difference, weights));
    vec correction = size * t->correction * dot(t->trace, helper);
    vec predicted = size * dot(t->features, helper);
    EACH(j, P) weights[j] = weights[j] + error * t->trace[j] - correction * t->next_features[j];
    error = size * (t->reward - dot(t->difference, weights));
    EACH(j, P) helper[j] = helper[j] - predicted * t->features[j] + error * t->trace[j];
  }
  EACH(g, GROUP) lanes[g] = own[g];
}

static inline void across_sizes(const Sweep *s, void block(const Step *, int, Lanes *)) {
  long vectors = (s->sizes + GROUP * W - 1) / (GROUP * W) * GROUP;
  REAL halving = s->halving_step;
  for (long seed = 0; seed < s->seeds; seed++)
    for (long l = 0; l < s->lams; l++) {
      Lanes *lanes = zeroed(vectors * sizeof(Lanes));
      for (long k = 0; k < s->sizes; k++) lanes[k / W].size[k % W] = s->size[k];
      REAL trace[P] = {0}, decay = 0;
      Step steps[BLOCK];
      for (long first = 0; first < s->steps; first += BLOCK) {
        int count = MIN(BLOCK, s->steps - first);
        for (int i = 0; i < count; i++) {
          long at = seed * s->steps + first + i;
          Step *t = steps + i;
          const REAL *x = t->features = s->features + at * P;
          const REAL *y = t->next_features = s->next_features + at * P;
          REAL reach = s->discount[at] * s->rho[at];
#pragma omp simd
          for (int j = 0; j < P; j++) {
            t->trace[j] = trace[j] = decay * trace[j] + x[j];
            t->difference[j] = x[j] - reach * y[j];
          }
          decay = reach * s->lam[l];
          t->reward = s->rho[at] * s->reward[at];
          t->correction = reach - decay;
          t->rate = halving / (halving + (first + i + 1));
        }
        for (long v = 0; v < vectors; v += GROUP) block(steps, count, lanes + v);
      }
      for (long k = 0; k < s->sizes; k++)
        for (int j = 0; j < P; j++)
          s->out[((l * s->sizes + k) * s->seeds + seed) * P + j] = lanes[k / W].weights[j][k % W];
      free(lanes);
    }
}

void TD(const Sweep *s) { across_sizes(s, td_block); }
void TDC(const Sweep *s) { across_sizes(s, tdc_block); }

/* LSTD has a seed in each lane. The rank-one change to the inverse, gain x left, waits for the
   next step, so that a step passes over the matrix once. */
typedef struct { vec features[P], difference[P], reward, reach; } SeedStep;
typedef struct { vec inverse[P][P], weights[P], trace[P], gain[P], left[P], decay; } Seeds;

static inline void lstd_step(const SeedStep *restrict t, REAL lam, Seeds *restrict s) {
  vec left[P] = {0}, denominator = (vec){0} + 1, error = t->reward;
  EACH(j, P) s->trace[j] = s->decay * s->trace[j] + t->features[j];
  for (int i = 0; i < P; i++) {
    vec sums[2] = {0}, gain = s->gain[i], difference = t->difference[i];
    EACH(j, P) {
      vec entry = s->inverse[i][j] -= gain * s->left[j];
      sums[j & 1] += entry * s->trace[j];
      left[j] += difference * entry;
    }
    s->gain[i] = sums[0] + sums[1];
    denominator += difference * s->gain[i];
    error -= difference * s->weights[i];
  }
  vec scale = 1 / denominator;
  error *= scale;
  EACH(j, P) {
    s->weights[j] += error * s->gain[j];
    s->left[j] = scale * left[j];
  }
  s->decay = lam * t->reach;
}

/* Turn W rows of W numbers into W columns, by log2(W) rounds of interleaving. */
static inline void transpose(vec *rows) {
  typedef __typeof__(rows[0] < rows[0]) indices;
  indices low, high;
  EACH(k, W) low[k] = k / 2 + k % 2 * W, high[k] = low[k] + W / 2;
  EACH(round, __builtin_ctz(W)) {
    vec mixed[W];
    EACH(k, W) mixed[k] = __builtin_shuffle(rows[k / 2], rows[k / 2 + W / 2], k % 2 ? high : low);
    EACH(k, W) rows[k] = mixed[k];
  }
}

/* Read `count` numbers from each of `used` rows that lie `stride` apart. */
static void to_lanes(const REAL *from, long stride, int used, int count, vec *to) {
  int i = 0;
  for (; i + W <= count; i += W) {
    vec rows[W];
    EACH(k, W) memcpy(rows + k, from + MIN(k, used - 1) * stride + i, BYTES);
    transpose(rows);
    EACH(k, W) to[i + k] = rows[k];
  }
  for (; i < count; i++)
    for (int k = 0; k < W; k++) to[i][k] = from[MIN(k, used - 1) * stride + i];
}

void LSTD(const Sweep *s) {
  SeedStep steps[BLOCK];
  vec x[BLOCK * P], y[BLOCK * P], reward[BLOCK], discount[BLOCK], rho[BLOCK];
  for (long seed = 0; seed < s->seeds; seed += W) {
    int used = MIN(W, s->seeds - seed);
    Seeds *states = zeroed(s->lams * sizeof(Seeds));
    for (long l = 0; l < s->lams; l++)
      for (int j = 0; j < P; j++) states[l].inverse[j][j] += (REAL)s->initial_scale;
    for (long first = 0; first < s->steps; first += BLOCK) {
      int count = MIN(BLOCK, s->steps - first);
      long at = seed * s->steps + first;
      to_lanes(s->features + at * P, s->steps * P, used, count * P, x);
      to_lanes(s->next_features + at * P, s->steps * P, used, count * P, y);
      to_lanes(s->reward + at, s->steps, used, count, reward);
      to_lanes(s->discount + at, s->steps, used, count, discount);
      to_lanes(s->rho + at, s->steps, used, count, rho);
      for (int i = 0; i < count; i++) {
        SeedStep *t = steps + i;
        t->reward = rho[i] * reward[i];
        t->reach = rho[i] * discount[i];
        EACH(j, P) {
          t->features[j] = x[i * P + j];
          t->difference[j] = x[i * P + j] - t->reach * y[i * P + j];
        }
      }
      for (long l = 0; l < s->lams; l++)
        for (int i = 0; i < count; i++) lstd_step(steps + i, s->lam[l], states + l);
    }
    for (long l = 0; l < s->lams; l++)
      for (int k = 0; k < used; k++)
        for (int j = 0; j < P; j++)
          s->out[(l * s->seeds + seed + k) * P + j] = states[l].weights[j][k];
    free(states);
  }
}

/* Independent multiply-adds in registers, and nothing else. Returns how many were done. */
#define CHAINS 12
long peak(long rounds) {
  static volatile REAL half = 0.5, sink;
  vec chains[CHAINS], factor = (vec){0} + half;
  EACH(c, CHAINS) chains[c] = factor * (REAL)(c + 3);
  for (long r = 0; r < rounds; r++) EACH(c, CHAINS) chains[c] = chains[c] * factor + factor;
  EACH(c, CHAINS) EACH(k, W) sink += chains[c][k];
  return rounds * CHAINS * W;
}
