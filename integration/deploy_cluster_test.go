package integration

import (
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

var createInNotes = regexp.MustCompile(`kubectl exec --namespace prod shop-winnow-0 -- winnow (cluster create .*)`)

// createCommandOf returns the arguments of the command in the chart's notes, as a shell would pass them.
func createCommandOf(t *testing.T, values, password string) string {
	r := runDeployTool(t, nil, "helm", "install", "shop", chartDir, "--dry-run=client", "--namespace", "prod", "-f", fileHolding(t, "values.yaml", values))
	match := createInNotes.FindStringSubmatch(r.Stdout)
	if match == nil {
		t.Fatalf("the notes do not tell how to create the cluster: %+v", r)
	}
	return strings.NewReplacer(`"`, "", "$PASSWORD", password).Replace(match[1])
}

// expectOwnPods requires that each group's objects select its pods, and no other group's.
func expectOwnPods(t *testing.T, objects map[string]manifest, sets []string) {
	for _, name := range sets {
		set := objects["StatefulSet/"+name].Spec
		selectors := []map[string]string{set.Selector.MatchLabels, objects["Service/"+set.ServiceName].Spec.Selector.Labels}
		if set.Replicas > 1 {
			selectors = append(selectors, objects["PodDisruptionBudget/"+name].Spec.Selector.MatchLabels)
		}
		for _, selector := range selectors {
			for _, other := range sets {
				labels := objects["StatefulSet/"+other].Spec.Template.Metadata.Labels
				wanted := maps.Clone(labels)
				maps.Copy(wanted, selector)
				if selects := maps.Equal(wanted, labels); selects != (other == name) {
					t.Errorf("the selector %v of %s, for the pods of %s: %v", selector, name, other, selects)
				}
			}
		}
	}
}

func TestChartRunsACluster(t *testing.T) {
	t.Parallel()
	for _, members := range []int{1, 3} {
		t.Run(fmt.Sprint(members, " members"), func(t *testing.T) {
			t.Parallel()
			values := fmt.Sprintf("{groups: 2, members: %d, password: {value: %s}, groupSecret: {value: s}}", members, "s3cret")
			objects := renderChart(t, values)
			expectOwnPods(t, objects, []string{"shop-winnow", "shop-winnow-g1"})
			pods := slices.Concat(podsOf(t, objects, "shop-winnow"), podsOf(t, objects, "shop-winnow-g1"))
			onLoopback := runContainers(t, pods)
			for _, pod := range pods {
				eventually(t, pod.host+" to be ready", func() bool { return readiness(pod.monitor) == http.StatusOK })
			}
			if r := runWinnow(t, strings.Fields(onLoopback.Replace(createCommandOf(t, values, "s3cret")))...); r.Code != 0 {
				t.Fatalf("%+v", r)
			}

			client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{"127.0.0.1:" + pods[0].port}, Password: "s3cret", ReadTimeout: patience})
			defer client.Close()
			owners := map[string]bool{}
			for _, key := range []string{"a", "b"} {
				if added, err := client.BFAdd(t.Context(), key, "item").Result(); !added {
					t.Fatalf("adding to %s: %v", key, err)
				}
				owner, err := client.MasterForKey(t.Context(), key)
				if err != nil {
					t.Fatal(err)
				}
				owners[owner.Options().Addr] = true
			}
			if nodes := client.ClusterNodes(t.Context()).Val(); len(owners) != 2 || strings.Count(nodes, "\n") != 2*members {
				t.Errorf("the keys are on %v, of\n%s", owners, nodes)
			}
		})
	}
}
