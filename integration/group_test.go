package integration

import "testing"

func TestGroupKeepsAWriteThroughTheLossOfEachMember(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	g.Followers()[0].Dial(2).Expect(`:1`, "BF.ADD", "k", "a")

	first := g.Leader()
	first.Wipe()
	g.Leader().Dial(2).Expect(`:1`, "BF.EXISTS", "k", "a")
	first.Start()
	g.Settle()
	first.Dial(2).Expect(`:1`, "BF.EXISTS", "k", "a")

	frozen := g.Leader()
	frozen.Freeze()
	frozen.Thaw()
	g.Followers()[0].Restart()
	g.Settle().Dial(2).Expect(`:1`, "BF.EXISTS", "k", "a")
}
