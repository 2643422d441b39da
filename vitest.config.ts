import { defineConfig } from "vitest/config";
import { BaseSequencer, type TestSpecification } from "vitest/node";

// These only stop a test that hangs. No test measures time.
const patience = { testTimeout: 60_000, hookTimeout: 60_000, expect: { poll: { timeout: 20_000, interval: 20 } } };

// Files share their worker's modules, which saves loading the node anew for each. Tests undo their own spies.
// A proxy of the machine's would be asked for the relays on loopback.
const shared = { ...patience, isolate: false, env: { HTTPS_PROXY: "", https_proxy: "", NO_PROXY: "", no_proxy: "" } };

/** Those that try random operations against a model, and those that take ten seconds or more and cover no basic call. */
const slow = [
  "test/**/{model,replica}.test.ts",
  "test/**/{matrix,reflection,check,strangers,resuming,flow,connections}.test.ts",
  "test/server/{serve,docs,encryption,faults/ranges,faults/backup,faults/damage,faults/power,faults/stopping}.test.ts",
  "test/server/http/{sites,browser-client}.test.ts",
  "test/apis/{files/appending,sync/paths,sync/schemas,sync/history}.test.ts",
  "test/apis/{terminal/terminal,services/exposing}.test.ts",
  "test/apis/{fleet/*,wires/consumers,secrets/sealing,sql/encrypted,sql/guests,sql/storage}.test.ts",
  "test/{core/auth/policy/sharing,server/faults/calls,server/faults/fresh-hashes,server/faults/disk}.test.ts",
  "test/relay/{uplinks,attaching,tampering}.test.ts",
];

/** The slow link mostly waits, for minutes. Started last, it would do so with the machine idle. */
class SlowLinkFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const waits = ({ moduleId }: TestSpecification): number => Number(moduleId.endsWith("/slow-link.test.ts"));
    return (await super.sort(files)).sort((a, b) => waits(b) - waits(a));
  }
}

export default defineConfig({
  test: {
    // Tests also wait for the disk.
    maxWorkers: "150%",
    sequence: { sequencer: SlowLinkFirst },
    projects: [
      {
        test: {
          ...shared,
          name: "main",
          include: ["test/**/*.test.ts"],
          exclude: ["test/{apps,core/cluster,interop,long,official}/**", ...slow],
        },
      },
      { test: { ...shared, name: "long", include: ["test/{apps/cli,long}/*.test.ts", ...slow], testTimeout: 400_000 } },
      { test: { ...shared, name: "pool", include: ["test/core/cluster/*.test.ts"], testTimeout: 180_000 } },
      {
        test: {
          ...shared,
          name: "pooled wires",
          include: ["test/apis/wires/*.test.ts"],
          setupFiles: ["test/support/pooled.setup.ts"],
        },
      },
      { test: { ...shared, name: "interop", include: ["test/{interop,official}/*.test.ts"], testTimeout: 180_000 } },
    ],
  },
});
