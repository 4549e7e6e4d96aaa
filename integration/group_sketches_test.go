package integration

import (
	"fmt"
	"testing"
	"time"
)

func TestSamplesAndWindowSketchesAcrossAFailover(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	leader, c := g.Leader(), g.Followers()[0].Dial(2)
	c.runAll("CMS.INITBYDIM hour 100 3 WINDOW 3600", "TOPK.RESERVE top:hour 2 WINDOW 3600", "SAMPLE.RESERVE few 50",
		"CMS.INITBYDIM brief 100 3 WINDOW 1", "CMS.INITBYDIM merged 100 3 WINDOW 1", "TOPK.RESERVE top:brief 2 WINDOW 1")
	var lastAdd time.Time
	for i := range 200 {
		lastAdd = time.Now()
		c.runAll("CMS.INCRBY hour x 1", "TOPK.ADD top:hour x", fmt.Sprint("SAMPLE.ADD few ", i, " ", i/2), "SAMPLE.MERGE all few",
			"CMS.INCRBY brief x 1", "CMS.MERGE merged 1 brief", fmt.Sprint("TOPK.ADD top:brief x ", i))
	}
	sample := c.Do("SAMPLE.LIST", "all", "WITHCOUNT")
	leader.Kill()
	g.Settle()

	eventually(t, "the new leader to forget the brief counts", func() bool {
		return c.Do("CMS.QUERY", "merged", "x") == "[ :0 ]" && c.Do("TOPK.LIST", "top:brief") == "[ ]"
	})
	if took := time.Since(lastAdd); took < time.Second {
		t.Errorf("they were gone after %v", took)
	}
	c.Expect("[ :1 ]", "CMS.INCRBY", "brief", "x", "1")
	c.Expect("[ :201 ]", "CMS.INCRBY", "hour", "x", "1")
	c.Expect(`[ "x" :200 ]`, "TOPK.LIST", "top:hour", "WITHCOUNT")
	c.Expect(sample, "SAMPLE.LIST", "all", "WITHCOUNT")
	c.Expect(":3", "DEL", "brief", "merged", "top:brief") // they would change while the members are compared
	leader.Start()
	g.requireEqualData(t)
}
