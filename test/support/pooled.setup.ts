// Has a file's tests run on a pool, whose wires are in JetStream.
import { afterAll, beforeEach } from "vitest";
import { natsFor, pooled } from "./nats.js";
import { sharedAcrossTests } from "./processes.js";

const nats = sharedAcrossTests((onEnd, context) => natsFor(context, 3, { onEnd }));

beforeEach(async (context) => {
  pooled.nats = await nats(context);
});

afterAll(() => {
  pooled.nats = undefined;
});
