#!/usr/bin/env node
import { messageOf, systemCode } from "../../base/errors.js";
import { tell } from "./output.js";
import { makeProgram } from "./program.js";

// A reader such as `head` has had enough. That is no failure, unless the command has made it one.
process.stdout.on("error", (error) => {
  if (systemCode(error) !== "EPIPE") tell(`voltmesh: cannot write the output: ${error.message}`);
  process.exit(systemCode(error) === "EPIPE" ? (process.exitCode ?? 0) : 1);
});

// Nothing can be told of this one.
process.stderr.on("error", () => {});

try {
  await makeProgram().parseAsync();
} catch (error) {
  tell(`voltmesh: ${messageOf(error)}`);
  process.exitCode = 1;
}
