/* Lorenz-96 by fourth-order Runge-Kutta, as a program that knows nothing of implicitda.
 *
 *     lorenz96 INPUT OUTPUT DURATION
 *
 * States are text. The forcing comes from settings.txt, in the working folder.
 */
#include <stdio.h>
#include <stdlib.h>

enum { SIZE = 12 };
static const double LONGEST_STEP = 0.05;

static void fail(const char *message, const char *name) {
    fprintf(stderr, "lorenz96: %s %s\n", message, name);
    exit(1);
}

static FILE *opened(const char *name, const char *mode) {
    FILE *file = fopen(name, mode);
    if (!file) fail("cannot open", name);
    return file;
}

static void rate(const double *x, double forcing, double *change) {
    for (int i = 0; i < SIZE; i++) {
        double ahead = x[(i + 1) % SIZE], behind = x[(i + SIZE - 1) % SIZE];
        change[i] = (ahead - x[(i + SIZE - 2) % SIZE]) * behind - x[i] + forcing;
    }
}

static void step(double *x, double forcing, double length) {
    static const double reach[] = {0, 0.5, 0.5, 1}, weight[] = {1, 2, 2, 1};
    double stage[SIZE], change[SIZE] = {0}, total[SIZE] = {0};
    for (int s = 0; s < 4; s++) {
        for (int i = 0; i < SIZE; i++) stage[i] = x[i] + reach[s] * length * change[i];
        rate(stage, forcing, change);
        for (int i = 0; i < SIZE; i++) total[i] += weight[s] * change[i];
    }
    for (int i = 0; i < SIZE; i++) x[i] += length / 6 * total[i];
}

int main(int count, char **arguments) {
    double x[SIZE], forcing;
    if (count != 4) fail("wants", "INPUT OUTPUT DURATION");
    if (fscanf(opened("settings.txt", "r"), "forcing = %lf", &forcing) != 1)
        fail("finds no forcing in", "settings.txt");

    FILE *input = opened(arguments[1], "r");
    for (int i = 0; i < SIZE; i++)
        if (fscanf(input, "%lf", &x[i]) != 1) fail("finds too few values in", arguments[1]);

    double duration = atof(arguments[3]);
    int steps = 1 + (int)(duration / LONGEST_STEP - 1e-9);
    for (int n = 0; n < steps; n++) step(x, forcing, duration / steps);

    FILE *output = opened(arguments[2], "w");
    for (int i = 0; i < SIZE; i++) fprintf(output, "%.17g\n", x[i]);
    return fclose(output) != 0;
}
