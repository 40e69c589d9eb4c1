/* The seihr batch: chunks of runs share a step, and each stage is one vectorised loop.
   tableau.h has STAGES, POWER, and the rows A and E. The last row of A gives the new state. */
#include <math.h>
#include <string.h>
#include "tableau.h"

enum { LANES = 64, ROWS = 6 };
static const double HORIZON = 365, FLOOR = 0.1, MU = 1.0 / 23040;
static const double START[ROWS] = {114963558, 20, 10, 0, 0, 0};

static inline void rates(const double y[ROWS], double beta, double sigma, double k[ROWS][LANES], int l) {
    double infection = beta * (0.6 * y[2] + 0.4 * y[1]) * y[0];
    k[0][l] = 5000 - infection + 0.005 * y[4] - MU * y[0];
    k[1][l] = infection - (0.2 + MU) * y[1];
    k[2][l] = 0.2 * y[1] - (sigma + (0.07 + MU)) * y[2];
    k[3][l] = sigma * y[2] - (0.072 + MU) * y[3];
    k[4][l] = 0.07 * y[2] + 0.07 * y[3] - (0.005 + MU) * y[4];
    k[5][l] = infection;
}

void solve(long runs, const double *betas, const double *sigmas, double tolerance, double *totals) {
    for (long first = 0; first < runs; first += LANES) {
        _Alignas(64) double y[ROWS][LANES], after[ROWS][LANES], k[STAGES][ROWS][LANES], beta[LANES], sigma[LANES];
        for (int l = 0; l < LANES; l++) {
            long run = first + l < runs ? first + l : runs - 1;
            beta[l] = betas[run], sigma[l] = sigmas[run];
            for (int i = 0; i < ROWS; i++) y[i][l] = START[i];
            rates(START, beta[l], sigma[l], k[0], l);
        }
        for (double t = 0, h = 0.1; t < HORIZON;) {
            h = fmin(h, HORIZON - t);
#pragma GCC unroll 16
            for (int s = 1; s < STAGES; s++)
                for (int l = 0; l < LANES; l++) {
                    double trial[ROWS];
#pragma GCC unroll 6
                    for (int i = 0; i < ROWS; i++) {
                        double sum = 0;
#pragma GCC unroll 16
                        for (int j = 0; j < s; j++) sum += A[s - 1][j] * k[j][i][l];
                        trial[i] = y[i][l] + h * sum;
                        if (s == STAGES - 1) after[i][l] = trial[i];
                    }
                    rates(trial, beta[l], sigma[l], k[s], l);
                }
            double error = 1e-15;
            for (int i = 0; i < ROWS; i++)
                for (int l = 0; l < LANES; l++) {
                    double sum = 0;
#pragma GCC unroll 16
                    for (int j = 0; j < STAGES; j++) sum += E[j] * k[j][i][l];
                    error = fmax(error, fabs(sum) / (FLOOR + fmax(fabs(y[i][l]), fabs(after[i][l]))));
                }
            error *= h / tolerance;
            if (error <= 1) {
                t += h;
                memcpy(y, after, sizeof y);
                memcpy(k[0], k[STAGES - 1], sizeof k[0]);
            }
            h *= fmin(5, fmax(0.2, 0.9 * pow(error, -POWER)));
        }
        for (int l = 0; l < LANES && first + l < runs; l++) totals[first + l] = y[5][l];
    }
}
