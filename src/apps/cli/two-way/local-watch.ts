import { FolderWatchers } from "../../../base/fs/folder-watchers.js";
import { tell } from "../output.js";
import { below } from "../transfer/side.js";

/** The kernel drops events past 16,384, and Node.js does not report that. */
const maxEventsPerPass = 10_000;

/** Turns the file system's events into paths to look at. */
export class LocalWatch {
  readonly watchers: FolderWatchers;
  /** Then only a scan of the whole folder finds every change. */
  isOutOfWatches = false;
  onPath: (path: string) => void = () => {};
  #events = 0;

  constructor() {
    this.watchers = new FolderWatchers(
      (folder, name) => this.onPath(++this.#events % maxEventsPerPass === 0 ? "" : below(folder, name ?? "")),
      () => {
        if (!this.isOutOfWatches)
          tell("The system has run out of folder watches, so local changes are found by polling.");
        this.isOutOfWatches = true;
      },
    );
  }

  beginPass(): void {
    this.#events = 0;
  }
}
