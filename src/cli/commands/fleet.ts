import type { Group } from "../command.ts";
import { list } from "./fleet/list.ts";

export const command: Group = {
  summary: "On a hub: see and run the sites",
  commands: {
    list,
  },
};
