import { defineConfig } from "vitest/config";

// These only stop a test that hangs. No test measures time.
const patience = { testTimeout: 60_000, hookTimeout: 60_000, expect: { poll: { timeout: 20_000, interval: 20 } } };

export default defineConfig({
  test: {
    maxWorkers: "100%",
    projects: [
      { test: { ...patience, name: "main", include: ["test/**/*.test.ts"], exclude: ["test/interop/**"] } },
      { test: { ...patience, name: "interop", include: ["test/interop/*.test.ts"] } },
    ],
  },
});
