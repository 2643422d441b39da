import { type FSWatcher, watch } from "node:fs";
import { systemCode } from "../errors.js";
import { isTemporaryName } from "./file-names.js";

/**
 * Watches many folders, each by itself. Node's recursive watching takes a watch for each file on Linux,
 * and follows symbolic links.
 */
export class FolderWatchers {
  readonly #watchers = new Map<string, FSWatcher>();

  constructor(
    /** `name` is missing where the system does not tell it. */
    private readonly onChange: (key: string, name: string | undefined) => void,
    /** The system has no more watches to give. */
    private readonly onLimit: (error: unknown) => void,
  ) {}

  get keys(): string[] {
    return [...this.#watchers.keys()];
  }

  /** Call it before reading the folder, so that no change falls between. It replaces the key's earlier watch. */
  watch(key: string, path: string): void {
    const earlier = this.#watchers.get(key);
    try {
      const watcher = watch(path, (_event, name) => {
        // An event on the folder itself comes under the last name of its path.
        if (!isTemporaryName(name ?? "")) this.onChange(key, !name || name === "." ? undefined : name);
      });
      this.#watchers.set(
        key,
        watcher.on("error", () => this.onChange(key, undefined)),
      );
      earlier?.close();
    } catch (error) {
      // Reading the folder will report any other error.
      if (["ENOSPC", "EMFILE"].includes(systemCode(error) ?? "")) this.onLimit(error);
    }
  }

  unwatch(key: string): void {
    this.#watchers.get(key)?.close();
    this.#watchers.delete(key);
  }

  close(): void {
    for (const key of this.keys) this.unwatch(key);
  }
}
