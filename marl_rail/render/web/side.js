// One policy's run of the episode: its map, and what the chosen train does in it.

const root = document.getElementById("replay");
const byId = (id) => root.querySelector(`#${id}`);

class Side {
  constructor() {
    this.box = byId("side").content.firstElementChild.cloneNode(true);
    root.querySelector(".sides").append(this.box);
    for (const name of ["policy", "verdict", "counts", "fatal", "detail", "waits"]) this[name] = this.box.querySelector(`.${name}`);
    this.map = new RailwayMap(this.box.querySelector(".map"));
    this.keys = new Map();
    this.policy.addEventListener("change", () => {
      this.wanted = this.take?.policy ?? null;
      layOut();
    });
  }

  get take() { return episode.takes[this.policy.value]; }

  // `wanted` outlasts an episode that lacks the policy. It is null for none, and undefined until one is chosen.
  offer(options, usual) {
    fill(this.policy, options);
    const kept = episode.takes.findIndex((take) => take.policy === this.wanted);
    this.policy.value = this.wanted === null ? "" : kept >= 0 ? kept : usual;
  }

  layOut() {
    this.box.hidden = episode.takes.length < 2 && !this.take;
    this.box.querySelector(".shown").hidden = !this.take;
    this.box.querySelector(".picture").hidden = !episode.has_map;
    this.verdict.textContent = this.take?.verdict ?? "";
  }

  show() {
    const trains = sceneOf(this.take);
    if (episode.has_map) {
      this.map.paint(this.take, trains);
      this.counts.textContent = countsText(this.take, trains);
    }
    this.showFatalChoice();
    this.showDecision(trains.get(chosen)?.state);
    this.showWaits();
  }

  // Elements are made again only when they change, or they would lose the focus and the pointer at each frame.
  renew(box, key, fillBox) {
    const whole = [key, chosen, this.policy.value, episode.number].join();
    if (whole === this.keys.get(box)) return;
    this.keys.set(box, whole);
    box.replaceChildren();
    if (chosen !== null) fillBox();
  }

  showFatalChoice() {
    this.renew(this.fatal, "", () => {
      if (this.take.fatal?.train !== chosen) return;
      this.fatal.append(`${fatalText(this.take)} `);
      button("Go to the choice", this.fatal, () => seek(this.take.fatal.time));
      this.fatal.append(" · ");
      button("Go to the standstill", this.fatal, () => seek(this.take.knot[0]));
    });
  }

  showDecision(state) {
    const own = this.take.decisions;
    const row = own ? own.trains.findLastIndex((train, k) => train === chosen && own.times[k] <= time) : -1;
    let text = `Train ${episode.names[chosen]} ${stateText(this.take, state)}.`;
    if (own) text += row < 0 ? " It has no recorded decision yet." : ` Its last recorded decision was at ${clockText(own.times[row])}.`;
    this.renew(this.detail, [text, row], () => {
      element("div", text, this.detail);
      if (row >= 0) this.detail.append(actionTable(own, row), ...observationFigures(own, row));
    });
  }

  showWaits() {
    this.renew(this.waits, "", () => {
      const waits = this.take.waits[chosen];
      const late = this.take.late_alone[chosen];
      const alone = late ? ` Even with no wait, it would end ${ticksText(late)} late.` : "";
      element("div", `It ${waitsText(this.take)}.${alone}`, this.waits);
      if (waits) element("div", "", this.waits, "rows").append(waitTable(waits, (wait, train) => goToWait(this, wait, train)));
    });
  }
}
