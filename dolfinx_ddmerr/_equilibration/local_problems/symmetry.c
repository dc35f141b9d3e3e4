/* The exactly symmetric stress in curved cells, at points: see symmetry.py.
   Macros: DIM, and NODES of the geometry. */

enum { TURNS = DIM * (DIM - 1) / 2, SECONDS = DIM * (DIM + 1) / 2 };
static const int FIRST[] = {0, 0, 1}, SECOND[] = {1, 2, 2}; /* the axes of each plane of rotation */

/* slopes:  (pieces, points, DIM + SECONDS, NODES), the derivatives of the geometry's basis
   to_piece: (pieces, DIM, DIM), the derivatives of a piece's coordinates on the reference cell
   nodes:   (DIM, NODES, cells)
   flux:    (points, DIM, DIM, pieces, cells), which is T
   field:   (points, 1 + DIM, TURNS, DIM, pieces, cells), which is w and its derivatives in the
   piece stress:  (strains, pieces, points, cells), and `volume` the same without the strains */
void symmetric_stress(long pieces, long points, long cells, const double *slopes,
                      const double *to_piece, const double *nodes, const double *flux,
                      const double *field, double *stress, double *volume)
{
    GROUPS(c, cells) {
        lanes x[DIM][NODES];
        FOR(i, DIM)
            FOR(n, NODES)
                x[i][n] = load(nodes, i * NODES + n, c, cells);
        FOR(p, pieces)
            FOR(q, points) {
                /* The Jacobian J, its derivatives H, and its inverse K. */
                lanes J[DIM][DIM + SECONDS] = {0}, K[DIM][DIM], det = ZERO;
                const double *table = slopes + (p * points + q) * (DIM + SECONDS) * NODES;
                FOR(n, NODES)
                    EACH(a, DIM + SECONDS)
                        EACH(i, DIM)
                            J[i][a] += table[a * NODES + n] * x[i][n];
#define H(i, a, b) J[i][DIM + upper(DIM, a, b)]
#if DIM == 2
                K[0][0] = J[1][1], K[0][1] = -J[0][1], K[1][0] = -J[1][0], K[1][1] = J[0][0];
#else
                EACH(a, 3)
                    EACH(i, 3)
                        K[a][i] = J[(i + 1) % 3][(a + 1) % 3] * J[(i + 2) % 3][(a + 2) % 3] -
                                  J[(i + 1) % 3][(a + 2) % 3] * J[(i + 2) % 3][(a + 1) % 3];
#endif
                EACH(a, DIM)
                    det += J[0][a] * K[a][0];
                lanes reciprocal = 1 / det, growth[DIM] = {0}; /* the gradient of log det J */
                EACH(a, DIM)
                    EACH(i, DIM)
                        K[a][i] *= reciprocal;
                EACH(b, DIM)
                    EACH(a, DIM)
                        EACH(i, DIM)
                            growth[b] += K[a][i] * H(i, a, b);

                /* |det J| times the stress: first T J^T, */
                lanes sum[DIM][DIM] = {0};
                EACH(i, DIM)
                    EACH(a, DIM) {
                        lanes T = load(flux, ((q * DIM + i) * DIM + a) * pieces + p, c, cells);
                        EACH(k, DIM)
                            sum[i][k] += T * J[k][a];
                    }
                /* and then twice the derivatives of W = J w / |det J| for each plane of rotation.
                 */
                FOR(turn, TURNS) {
                    lanes w[1 + DIM][DIM], slope[DIM][DIM] = {0}, dW[DIM][DIM] = {0};
                    EACH(e, 1 + DIM)
                        EACH(a, DIM)
                            w[e][a] =
                                load(field,
                                     (((q * (1 + DIM) + e) * TURNS + turn) * DIM + a) * pieces + p,
                                     c, cells);
                    EACH(a, DIM)
                        EACH(b, DIM) {
                            EACH(e, DIM)
                                slope[a][b] += w[1 + e][a] * to_piece[(p * DIM + e) * DIM + b];
                            slope[a][b] -= w[0][a] * growth[b];
                        }
                    EACH(k, DIM)
                        EACH(b, DIM)
                            EACH(a, DIM)
                                dW[k][b] += J[k][a] * slope[a][b] + H(k, a, b) * w[0][a];
                    int i = FIRST[turn], j = SECOND[turn];
                    EACH(k, DIM)
                        EACH(b, DIM) {
                            sum[i][k] += 2 * dW[k][b] * K[b][j];
                            sum[j][k] -= 2 * dW[k][b] * K[b][i];
                        }
                }
                long at = p * points + q, all = pieces * points;
                reciprocal = magnitude(reciprocal);
                EACH(i, DIM)
                    store(stress, i * all + at, c, cells, sum[i][i] * reciprocal);
                EACH(k, TURNS) {
                    lanes shear = sum[FIRST[k]][SECOND[k]] + sum[SECOND[k]][FIRST[k]];
                    store(stress, (DIM + k) * all + at, c, cells, sqrt(0.5) * shear * reciprocal);
                }
                store(volume, at, c, cells, magnitude(det));
            }
    }
}
