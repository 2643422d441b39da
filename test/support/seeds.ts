import { randomInt } from "node:crypto";

/** It is in each random test's name. VOLTMESH_SEED repeats one. */
export const seed = Number(process.env.VOLTMESH_SEED ?? randomInt(2 ** 31));
