import { resolve } from "node:path";
import { createLog } from "../base/log.ts";
import { loadConfig } from "../config/load.ts";
import { type RunningNode, startNode } from "./node.ts";
import { processEnvironment, systemRuntime } from "./runtime.ts";

/** Starts a node inside another program. With `writeLine`, that program takes the log. */
export function startEmbedded(configPath: string, writeLine?: (line: string) => void): Promise<RunningNode> {
  const config = loadConfig(resolve(configPath), processEnvironment);
  return startNode(config, { ...systemRuntime(config.log), log: createLog(config.log, writeLine) });
}
