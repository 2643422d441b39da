import { Command } from "commander";
import type { VoltClient } from "../../client/client.js";
import { type ConfigFile, withClient } from "./session.js";

export interface ClientContext {
  readonly client: VoltClient;
  readonly json: boolean;
  readonly file: ConfigFile;
}

/** A command of this program. */
export class CliCommand extends Command {
  override createCommand(name?: string): CliCommand {
    return new CliCommand(name);
  }

  /** As `action`, for a command that calls a node. Its arguments and options follow the context. */
  clientAction<Given extends unknown[]>(work: (context: ClientContext, ...given: Given) => Promise<void>): this {
    return this.action((...given) =>
      withClient(this, (client, json, file) => work({ client, json, file }, ...(given as Given))),
    );
  }
}
