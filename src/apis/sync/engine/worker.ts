// The entry of a thread that holds documents.

import { type MessagePort, parentPort, workerData } from "node:worker_threads";
import { JsonPaths } from "../../../base/json/paths.js";
import { JsonSchemas } from "../../../base/json/schemas.js";
import type { Limits } from "../../../base/limits.js";
import { failureOf } from "./failures.js";
import { MemoryBudget } from "./memory-budget.js";
import { Replica } from "./replica.js";
import type { Answer, Request } from "./worker-pool.js";

const port = parentPort as MessagePort;
const limits = workerData as Limits;
const tools = { paths: new JsonPaths(limits), schemas: new JsonSchemas(limits), limits };
const budget = new MemoryBudget(limits);
const replicas = new Map<number, Replica>();

port.on("message", async ({ id, method, args }: Request) => {
  const replica = replicas.get(id) ?? new Replica(tools, budget);
  if (method === "drop") {
    budget.release(replica);
    return void replicas.delete(id);
  }
  replicas.set(id, replica);
  try {
    port.postMessage({ id, result: await Reflect.apply(replica[method], replica, args) } satisfies Answer);
  } catch (error) {
    port.postMessage({ id, failure: failureOf(error) } satisfies Answer);
  }
});
