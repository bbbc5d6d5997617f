/* The temperature of a shallow bay: carried by the tide, mixed, heated, and tied to the sea bed.
 *
 *     coast RESTART HOURS
 *
 * It advances the NetCDF file RESTART in place. Beside temp, that has the bed's temperature, the
 * heating, and the clock that sets the tide. Land holds temp's _FillValue.
 *
 *     cc -O2 -o coast coast.c $(nc-config --cflags --libs) -lm
 *     mpicc -O2 -DWITH_MPI -o coast coast.c $(nc-config --cflags --libs) -lm
 */
#include <math.h>
#include <netcdf.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#ifdef WITH_MPI
#include <mpi.h>
#endif

/* In cells and hours. */
static const double STEP = 0.1, TIDE = 1.5, PERIOD = 12.42, DRIFT = 0.4, MIXING = 0.3;
static const double FROM_BED = 0.05, INTO_BED = 0.02, COOLING = 0.002;

static void check(int status) {
    if (status == NC_NOERR) return;
    fprintf(stderr, "coast: %s\n", nc_strerror(status));
    exit(1);
}

static int id_of(int file, const char *name) {
    int id;
    check(nc_inq_varid(file, name, &id));
    return id;
}

static int length_of(int file, const char *name) {
    int id;
    size_t length;
    check(nc_inq_dimid(file, name, &id));
    check(nc_inq_dimlen(file, id, &length));
    return (int)length;
}

static double *field_of(int file, const char *name, int size) {
    double *values = malloc(size * sizeof *values);
    check(values ? nc_get_var_double(file, id_of(file, name), values) : NC_ENOMEM);
    return values;
}

int main(int count, char **words) {
    int rank = 0, ranks = 1, file;
#ifdef WITH_MPI
    MPI_Init(&count, &words);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
#endif
    if (count != 3) return fprintf(stderr, "usage: coast RESTART HOURS\n"), 2;

    check(nc_open(words[1], NC_NOWRITE, &file));
    int rows = length_of(file, "lat"), columns = length_of(file, "lon"), size = rows * columns;
    double land, time, *temp = field_of(file, "temp", size), *bed = field_of(file, "bed", size);
    double *heating = field_of(file, "heating", size), *next = field_of(file, "temp", size);
    check(nc_get_att_double(file, id_of(file, "temp"), "_FillValue", &land));
    check(nc_get_var_double(file, id_of(file, "time"), &time));
    check(nc_close(file));

    double hours = atof(words[2]);
    for (long step = 0; step < lround(hours / STEP); step++) {
        double east = TIDE * sin(2 * M_PI * (time + step * STEP) / PERIOD);
        memset(next, 0, size * sizeof *next);
        for (int row = rank; row < rows; row += ranks)
            for (int column = 0; column < columns; column++) {
                int at = row * columns + column;
                double here = next[at] = temp[at], north = DRIFT * cos(M_PI * column / columns);
                if (here == land) continue;
                /* Nothing crosses the coast or the edge. */
                double w = column > 0 && temp[at - 1] != land ? temp[at - 1] - here : 0;
                double e = column < columns - 1 && temp[at + 1] != land ? temp[at + 1] - here : 0;
                double s = row > 0 && temp[at - columns] != land ? temp[at - columns] - here : 0;
                double n = row < rows - 1 && temp[at + columns] != land ? temp[at + columns] - here : 0;
                double carried = fabs(east) * (east > 0 ? w : e) + fabs(north) * (north > 0 ? s : n);
                double gained = heating[at] + FROM_BED * (bed[at] - here) - COOLING * here * fabs(here - 10);
                next[at] += STEP * (carried + MIXING * (w + e + s + n) + gained);
            }
#ifdef WITH_MPI
        MPI_Allreduce(MPI_IN_PLACE, next, size, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
#endif
        for (int at = 0; at < size; at++)
            if (temp[at] != land) bed[at] += STEP * INTO_BED * (temp[at] - bed[at]);
        memcpy(temp, next, size * sizeof *temp);
    }

    if (rank == 0) {
        time += hours;
        check(nc_open(words[1], NC_WRITE, &file));
        check(nc_put_var_double(file, id_of(file, "temp"), temp));
        check(nc_put_var_double(file, id_of(file, "bed"), bed));
        check(nc_put_var_double(file, id_of(file, "time"), &time));
        check(nc_close(file));
        printf("coast: at hour %g, on %d ranks\n", time, ranks);
    }
#ifdef WITH_MPI
    MPI_Finalize();
#endif
    return 0;
}
