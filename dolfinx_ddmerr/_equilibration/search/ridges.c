/* Wrenches between ridges and facets: see ridges.py. Macros: RIDGES of a facet, FORCES and TURNS. */

static const int FIRST[] = {0, 0, 1}, SECOND[] = {1, 2, 2}; /* the axes of each plane of rotation */

void circulate(long facets, long count, const int32_t *ridges, const int8_t *signs,
               const double *centres, const double *points, const double *wrenches, double *out)
{
    FOR(f, facets) {
        double sum[FORCES + TURNS] = {0};
        EACH(e, RIDGES) {
            long r = ridges[e * facets + f];
            double sign = signs[e * facets + f];
            EACH(k, FORCES + TURNS) sum[k] += sign * wrenches[k * count + r];
            EACH(k, TURNS) {
                long i = FIRST[k], j = SECOND[k];
                sum[FORCES + k] += sign * ((points[i * count + r] - centres[i * facets + f]) * wrenches[j * count + r] -
                                           (points[j * count + r] - centres[j * facets + f]) * wrenches[i * count + r]);
            }
        }
        EACH(k, FORCES + TURNS) out[k * facets + f] = sum[k];
    }
}

void collect(long facets, long count, const int32_t *ridges, const int8_t *signs,
             const double *centres, const double *points, const double *twists, double *out)
{
    FOR(f, facets) EACH(e, RIDGES) {
        long r = ridges[e * facets + f];
        double sign = signs[e * facets + f];
        EACH(k, FORCES + TURNS) out[k * count + r] += sign * twists[k * facets + f];
        EACH(k, TURNS) {
            long i = FIRST[k], j = SECOND[k];
            double turn = sign * twists[(FORCES + k) * facets + f];
            out[j * count + r] += (points[i * count + r] - centres[i * facets + f]) * turn;
            out[i * count + r] -= (points[j * count + r] - centres[j * facets + f]) * turn;
        }
    }
}
