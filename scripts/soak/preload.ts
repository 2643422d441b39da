// Loaded into each node under test. It sets the clock off by what a file says, at the start and at each SIGUSR2.
import { readFileSync } from "node:fs";

const read = (): number => Number(readFileSync(process.env.SOAK_CLOCK ?? "", "utf8"));
const { now } = Date;
let offsetMs = read();
Date.now = () => now() + offsetMs;
process.on("SIGUSR2", () => {
  offsetMs = read();
});
