/* Speed baseline: the reference sweep, specialised to one model and vectorised.
 * RK4 with cubic Hermite history, one core.
 *   gcc -O3 -march=native -ffast-math lke_sweep.c -o lke_sweep -lm && ./lke_sweep
 * With -DOWN_DELAYS every member has a delay of its own.
 * Prints CPU seconds, nanoseconds per member and step, and the sum of the grazer maxima. */
#include <math.h>
#include <stdio.h>
#include <time.h>

enum { N_TAU = 16, N_K = 256, STEPS = 5000, TRANSIENT = 4000, LANES = 16, RING = 512 };
static const double DT = 0.1, X0 = 0.25, Y0 = 0.47, LOSS = 0.25;
static const double P_THETA = 0.025 / 0.03, Q_THETA = 0.0038 / 0.03;
static double ring[RING][4][LANES]; /* x, y, x', y' */

static inline double least(double u, double v) { return u < v ? u : v; }

static inline double producer(double x, double y, double K) {
    return 1.2 * x * (1 - x / least(K, (P_THETA - y) / Q_THETA)) - 0.81 * x * y / (0.25 + x);
}

static inline double recruits(double x, double y, double survival) {
    return 0.6 * least(x, P_THETA - y) * 0.81 * y / (0.25 + x) * survival;
}

static double tile(int first) {
    double K[LANES], survival[LANES], x[LANES], y[LANES], now[LANES], top[LANES];
    double weight[2][4][LANES], past[2][2][LANES]; /* first index: half step, full step */
    int offset[2][LANES];
    for (int w = 0; w < LANES; w++) {
#ifdef OWN_DELAYS
        double tau = 1 + 29.0 * (first + w) / (N_TAU * N_K - 1);
#else
        double tau = 1 + 29.0 * ((first + w) / N_K) / (N_TAU - 1);
#endif
        K[w] = 0.3 + ((first + w) % N_K) / (N_K - 1.0);
        survival[w] = exp(-0.003 * tau);
        x[w] = X0, y[w] = Y0, top[w] = 0, now[w] = recruits(X0, Y0, survival[w]);
        for (int s = 0; s < 2; s++) {
            double r = 0.5 * (s + 1) - tau / DT, u = r - floor(r);
            offset[s][w] = floor(r);
            weight[s][0][w] = (1 + 2 * u) * (1 - u) * (1 - u);
            weight[s][1][w] = u * (1 - u) * (1 - u) * DT;
            weight[s][2][w] = u * u * (3 - 2 * u);
            weight[s][3][w] = u * u * (u - 1) * DT;
        }
    }
    for (int n = 0; n < STEPS; n++) {
        double (*row)[LANES] = ring[n & (RING - 1)];
        for (int w = 0; w < LANES; w++) {
            row[0][w] = x[w], row[1][w] = y[w];
            row[2][w] = producer(x[w], y[w], K[w]), row[3][w] = now[w] - LOSS * y[w];
        }
        for (int s = 0; s < 2; s++)
            for (int w = 0; w < LANES; w++) {
                int i = n + offset[s][w], a = i & (RING - 1), b = (i + 1) & (RING - 1);
                for (int k = 0; k < 2; k++)
                    past[s][k][w] = i < 0 ? (k ? Y0 : X0)
                        : weight[s][0][w] * ring[a][k][w] + weight[s][1][w] * ring[a][2 + k][w]
                        + weight[s][2][w] * ring[b][k][w] + weight[s][3][w] * ring[b][2 + k][w];
            }
        for (int w = 0; w < LANES; w++) {
            double half = recruits(past[0][0][w], past[0][1][w], survival[w]);
            double full = recruits(past[1][0][w], past[1][1][w], survival[w]);
            double x1 = row[2][w], y1 = row[3][w], v = y[w] + DT / 2 * y1;
            double x2 = producer(x[w] + DT / 2 * x1, v, K[w]), y2 = half - LOSS * v;
            v = y[w] + DT / 2 * y2;
            double x3 = producer(x[w] + DT / 2 * x2, v, K[w]), y3 = half - LOSS * v;
            v = y[w] + DT * y3;
            double x4 = producer(x[w] + DT * x3, v, K[w]), y4 = full - LOSS * v;
            x[w] += DT / 6 * (x1 + 2 * x2 + 2 * x3 + x4);
            y[w] += DT / 6 * (y1 + 2 * y2 + 2 * y3 + y4);
            now[w] = full;
            top[w] = n > TRANSIENT && y[w] > top[w] ? y[w] : top[w];
        }
    }
    double sum = 0;
    for (int w = 0; w < LANES; w++) sum += top[w];
    return sum;
}

int main(void) {
    clock_t start = clock();
    double sum = 0;
    for (int first = 0; first < N_TAU * N_K; first += LANES) sum += tile(first);
    double seconds = (double)(clock() - start) / CLOCKS_PER_SEC;
    printf("%.3f %.1f %.6f\n", seconds, seconds / (N_TAU * N_K) / STEPS * 1e9, sum);
}
