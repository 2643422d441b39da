import { readFileSync } from "node:fs";
import { join } from "node:path";
import ignore from "ignore";
import { systemCode } from "../../../base/errors.js";
import { isTemporaryName, stateFolderName } from "../../../base/fs/file-names.js";
import { decodeText } from "../../../client/json-file.js";
import { explain } from "../local-files.js";

export const ignoreFileName = ".voltmeshignore";

/** What a sync leaves alone, on both sides. The file is synced like any other. */
export class IgnoreRules {
  #text = "";
  #patterns = ignore();

  constructor(
    private readonly top: string,
    private readonly excludes: (name: string) => boolean,
  ) {}

  /** Returns whether the rules have changed. A file that cannot be read is an error, or all would be sent. */
  reload(): boolean {
    const path = join(this.top, ignoreFileName);
    let text = "";
    try {
      text = decodeText(readFileSync(path), path);
    } catch (error) {
      if (systemCode(error) !== "ENOENT") explain("read", path)(error);
    }
    if (text === this.#text) return false;
    this.#text = text;
    // A name such as "..." is relative too.
    this.#patterns = ignore({ ignorecase: false, allowRelativePaths: true }).add(
      text.includes("\n") ? text : text.split("\r"),
    );
    return true;
  }

  /** `pathOf` is called only if there are patterns. */
  ignores(name: string, isFolder: boolean, pathOf: () => string): boolean {
    if (name.toLowerCase() === stateFolderName || isTemporaryName(name) || this.excludes(name)) return true;
    return this.#text !== "" && this.#patterns.ignores(pathOf() + (isFolder ? "/" : ""));
  }
}
