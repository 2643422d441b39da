// npm run record -- WHAT. Records what later releases must stay compatible with. docs/architecture.md says when.
import { execSync } from "node:child_process";

const commands = {
  interface: "vitest run --project main upgrades/interface",
  fixture: "vitest run --config test/upgrades/record.config.ts",
  proto: "buf build --exclude-source-info --output proto/released.binpb",
};

const [, , what = ""] = process.argv;
if (!Object.hasOwn(commands, what)) throw new Error(`name what to record: ${Object.keys(commands).join(", ")}`);
execSync(commands[what], { stdio: "inherit", env: { ...process.env, VOLTMESH_RECORD: "1" } });
