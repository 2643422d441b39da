import { messageOf, systemCode } from "../../base/errors.js";
import { tell } from "./output.js";
import { makeProgram } from "./program.js";

// A reader such as `head` has closed the pipe. That is a failure only if the command has set an exit code.
process.stdout.on("error", (error) => {
  if (systemCode(error) !== "EPIPE") tell(`voltmesh: cannot write the output: ${error.message}`);
  process.exit(systemCode(error) === "EPIPE" ? (process.exitCode ?? 0) : 1);
});

// There is nowhere to report an error on stderr.
process.stderr.on("error", () => {});

function onStuck(): void {
  tell("voltmesh: the command stopped before it had finished");
  process.exit(13);
}

process.once("beforeExit", onStuck);
makeProgram()
  .parseAsync()
  .catch((error: unknown) => {
    tell(`voltmesh: ${messageOf(error)}`);
    process.exitCode = 1;
  })
  .finally(() => process.off("beforeExit", onStuck));
