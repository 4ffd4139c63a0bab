import type { Group } from "../command.ts";
import { list } from "./fleet/list.ts";
import { logs } from "./fleet/logs.ts";
import { show } from "./fleet/show.ts";

export const command: Group = {
  summary: "On a hub: see and run the sites",
  commands: {
    list,
    show,
    logs,
  },
};
