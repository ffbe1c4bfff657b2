extends: _built_in
class: qppo_lightning.envs.paper.portfolio.dynamics:Portfolio
decider: qppo_lightning.applications.paper.portfolio_decision:weights_in_simulated_market
schema: qppo_lightning.envs.paper.portfolio.settings:PortfolioConfig
settings:
  episodes: 150000
  discount: 0.99
  # The observations are mostly noise, and reacting to noise costs fees, so the output bias does
  # most of the learning. The gradient is too noisy to survive clipping, so a batch is one step.
  algo:
    lr: 5.0e-5
    bias_lr_scale: 400
    antithetic: true
    minibatch_episodes: 256
    min_tail_episodes: 4
    final_smoothing: 0.15 # returns are nearly normal, so this moves alpha's z by only 2%
  policy: {initial_std: 0.15, final_std: 0.03}
for_algo:
  qppo_gae:
    episodes: 80000
    algo: {gae_lambda: 0.5}
  # The mean's gradient is noisier still. Its optimum is a corner, where a softmax stops the fees
  # that exploration costs.
  ppo: &for_the_mean
    episodes: 100000
    algo:
      batch_episodes: 512
      minibatch_episodes: 512
      gae_lambda: 0.5
      lr: 3.0e-5
      bias_lr_scale: 5000
    policy: {weight_head: softmax, initial_std: 0.3, final_std: 0.3}
  reinforce: *for_the_mean
  pathwise:
    episodes: 18000
    algo: {lr: 1.0e-4, bias_lr_scale: 700, smoothing: 0.6, final_smoothing: 0.3}
  pgpe: &own_steps {algo: {lr: 0.05, bias_lr_scale: 1}}
  pgpe_mlp: *own_steps
  spsa:
    algo: {lr: 1.0e-4, bias_lr_scale: 100, perturbation: 0.02}
# The best upper tail, like the best mean, lies in a far corner of the weights.
for_upper_tail:
  algo: {bias_lr_scale: 1500, critic_lr: 1.0e-4}
