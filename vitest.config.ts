import { defineConfig } from "vitest/config";

// These only stop a test that hangs. No test measures time.
const patience = { testTimeout: 60_000, hookTimeout: 60_000, expect: { poll: { timeout: 20_000, interval: 20 } } };

// Files share their worker's modules, which saves loading the node anew for each. Tests undo their own spies.
const shared = { ...patience, isolate: false };

export default defineConfig({
  test: {
    maxWorkers: "100%",
    projects: [
      { test: { ...shared, name: "main", include: ["test/**/*.test.ts"], exclude: ["test/interop/**"] } },
      { test: { ...shared, name: "interop", include: ["test/interop/*.test.ts"] } },
    ],
  },
});
