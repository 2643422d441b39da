import fs from "node:fs/promises";
import { syncBuiltinESMExports } from "node:module";
import { onTestFinished } from "vitest";

export const systemError = (code) => Object.assign(new Error(code), { code });

/** Puts `stand(real, ...args)` in the place of a function of node:fs/promises. Returns a way to undo it. */
export function intercept(name, stand) {
  const real = fs[name];
  const set = (value) => {
    fs[name] = value;
    syncBuiltinESMExports();
  };
  set((...args) => stand(real, ...args));
  onTestFinished(() => set(real));
  return () => set(real);
}
